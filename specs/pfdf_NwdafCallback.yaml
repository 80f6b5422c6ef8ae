openapi: 3.0.0
info:
  title: Analytics from an NWDAF
  version: '1'
  description: Where an NWDAF sends PFD determination (TS 29.520). Only the members that pfdf reads are stated.

servers:
  - url: '{apiRoot}/pfdf-nwdaf/v1'
    variables:
      apiRoot: {default: 'http://127.0.0.1:8080'}

paths:
  /notifications/{secret}:
    post:
      operationId: NotifyPfdDetermination
      summary: Take suggested PFDs
      parameters:
        - name: secret
          in: path
          required: true
          description: Known to the NWDAF alone, since notifications carry no access token.
          schema: {type: string}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: array
              minItems: 1
              items: {$ref: '#/components/schemas/NnwdafEventsSubscriptionNotification'}
      responses:
        '204': {description: Taken.}
        default: {description: 'An error, as problem details.'}

components:
  schemas:
    NnwdafEventsSubscriptionNotification:
      type: object
      required: [subscriptionId]
      properties:
        subscriptionId: {type: string}
        termCause: {type: string, description: Present when the NWDAF ends the subscription.}
        eventNotifications: {type: array, minItems: 1, items: {$ref: '#/components/schemas/EventNotification'}}
    EventNotification:
      type: object
      required: [event]
      properties:
        event: {type: string}
        pfdDetermInfos: {type: array, minItems: 1, items: {$ref: '#/components/schemas/PfdDeterminationInfo'}}
    PfdDeterminationInfo:
      type: object
      required: [appId, suggPfdInfoList]
      properties:
        appId: {type: string}
        suggPfdInfoList: {type: array, minItems: 1, items: {$ref: '#/components/schemas/SuggestedPfdInfo'}}
    SuggestedPfdInfo:
      type: object
      required: [pfdId]
      properties:
        pfdId: {type: string}
        ip3TupleList: &texts {type: array, minItems: 1, items: {type: string}}
        urls: *texts
        domainNames: *texts
        dnProtocol: {type: string}
        pfdConfidence: {type: integer, minimum: 0, description: From 0 to 100.}
