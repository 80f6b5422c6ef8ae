openapi: 3.0.0
info:
  title: Retrieval pull
  version: '1'
  description: The draft that became partial pull. It joins the API for SMFs when PFDF_RETRIEVAL_PULL is on.

paths:
  /applications/retrievalpull:
    get:
      operationId: Nnef_PFDmanagement_PullFetch
      summary: Fetch what changed since this consumer last asked (draft)
      tags: [Fetch]
      parameters:
        - name: supported-features
          in: query
          schema: {$ref: 'TS29571_CommonData.yaml#/components/schemas/SupportedFeatures'}
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: array, minItems: 1, items: {$ref: '#/components/schemas/RetrievalPull'}}
      responses:
        '200':
          description: An entry for each application asked for.
          content:
            application/json:
              schema: {type: array, minItems: 1, items: {$ref: '#/components/schemas/RetrievedPfds'}}
        default: {$ref: 'TS29571_CommonData.yaml#/components/responses/default'}

components:
  schemas:
    RetrievalPull:
      type: object
      description: An application that the SMF asks about.
      required: [applicationId]
      properties:
        applicationId: {$ref: 'TS29571_CommonData.yaml#/components/schemas/ApplicationId'}
        indicator: {type: boolean, description: The SMF has dropped these PFDs and needs the whole list.}
    RetrievedPfds:
      type: object
      description: A PfdChangeNotification with the two members that the draft adds.
      required: [applicationId]
      properties:
        applicationId: {$ref: 'TS29571_CommonData.yaml#/components/schemas/ApplicationId'}
        pfds:
          type: array
          minItems: 1
          items: {$ref: 'TS29551_Nnef_PFDmanagement.yaml#/components/schemas/PfdContent'}
        removalFlag: {type: boolean, description: The application has no PFDs.}
        partialFlag: {type: boolean, description: '`pfds` has only what changed.'}
        nonUpdatedFlag: {type: boolean, description: Nothing changed.}
        cachingTime: {$ref: 'TS29571_CommonData.yaml#/components/schemas/DateTime'}
