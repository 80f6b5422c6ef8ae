openapi: 3.0.0
info:
  title: PFDs for SMFs (Nnef_PFDmanagement)
  version: 1.4.0
  description: How SMFs fetch PFDs and hear of changes. This is pfdf's own statement of TS 29.551, Release 19.

servers:
  - url: '{apiRoot}/nnef-pfdmanagement/v1'
    variables:
      apiRoot: {default: 'http://127.0.0.1:8080'}

security:
  - {}
  - oAuth2ClientCredentials: [nnef-pfdmanagement]

x-shared:
  errors: &errors
    '400': {$ref: 'TS29571_CommonData.yaml#/components/responses/400'}
    '401': {$ref: 'TS29571_CommonData.yaml#/components/responses/401'}
    '403': {$ref: 'TS29571_CommonData.yaml#/components/responses/403'}
    '404': {$ref: 'TS29571_CommonData.yaml#/components/responses/404'}
    '429': {$ref: 'TS29571_CommonData.yaml#/components/responses/429'}
    '500': {$ref: 'TS29571_CommonData.yaml#/components/responses/500'}
    '502': {$ref: 'TS29571_CommonData.yaml#/components/responses/502'}
    '503': {$ref: 'TS29571_CommonData.yaml#/components/responses/503'}
    default: {$ref: 'TS29571_CommonData.yaml#/components/responses/default'}
  query errors: &query-errors
    '406': {$ref: 'TS29571_CommonData.yaml#/components/responses/406'}
    '414': {$ref: 'TS29571_CommonData.yaml#/components/responses/414'}
  body errors: &body-errors
    '411': {$ref: 'TS29571_CommonData.yaml#/components/responses/411'}
    '413': {$ref: 'TS29571_CommonData.yaml#/components/responses/413'}
    '415': {$ref: 'TS29571_CommonData.yaml#/components/responses/415'}
  redirects: &redirects
    '307': {$ref: 'TS29571_CommonData.yaml#/components/responses/307'}
    '308': {$ref: 'TS29571_CommonData.yaml#/components/responses/308'}
  features: &features
    name: supported-features
    in: query
    description: The SMF's features. With it, the answer has only the members of features that both sides have.
    schema: {$ref: 'TS29571_CommonData.yaml#/components/schemas/SupportedFeatures'}
  subscription: &subscription
    application/json:
      schema: {$ref: '#/components/schemas/PfdSubscription'}
  application ids: &application-ids
    type: array
    minItems: 1
    items: {$ref: 'TS29571_CommonData.yaml#/components/schemas/ApplicationId'}
  pfds: &pfds
    type: array
    minItems: 1
    items: {$ref: '#/components/schemas/PfdContent'}
  partial flag: &partial-flag
    type: boolean
    default: false
    description: If true, `pfds` has only what changed; a PFD with nothing but its id was removed.

paths:
  /applications:
    get:
      operationId: Nnef_PFDmanagement_AllFetch
      summary: Fetch several applications
      tags: [Fetch]
      parameters:
        - name: application-ids
          in: query
          required: true
          style: form
          explode: false
          description: Separated by commas. Repeating the parameter works too.
          schema: *application-ids
        - *features
      responses:
        <<: [*errors, *query-errors, *redirects]
        '200':
          description: The applications that have PFDs, in the order asked. The SMF drops the PFDs of the others.
          content:
            application/json:
              schema: {type: array, minItems: 0, items: {$ref: '#/components/schemas/PfdDataForApp'}}

  /applications/partialpull:
    post:
      operationId: Nnef_PFDmanagement_AppFetchPartialUpdate
      summary: Fetch what changed since a timestamp
      tags: [Fetch]
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: array, minItems: 1, items: {$ref: '#/components/schemas/ApplicationForPfdRequest'}}
      responses:
        <<: [*errors, *body-errors, *redirects]
        '200':
          description: An entry for each application that changed. One without `pfds` was removed.
          content:
            application/json:
              schema: {type: array, minItems: 1, items: {$ref: '#/components/schemas/PfdDataForApp'}}
        '204': {description: The SMF is up to date.}

  /applications/{appId}:
    get:
      operationId: Nnef_PFDmanagement_IndAppFetch
      summary: Fetch one application
      tags: [Fetch]
      parameters:
        - {name: appId, in: path, required: true, schema: {type: string}}
        - *features
      responses:
        <<: [*errors, *query-errors, *redirects]
        '200':
          description: All of the application's PFDs.
          content:
            application/json:
              schema: {$ref: '#/components/schemas/PfdDataForApp'}

  /subscriptions:
    post:
      operationId: Nnef_PFDmanagement_CreateSubscr
      summary: Subscribe to changes
      tags: [Subscriptions]
      requestBody: {required: true, content: *subscription}
      responses:
        <<: [*errors, *body-errors]
        '201':
          description: Subscribed, with the features agreed.
          headers:
            Location: {required: true, description: The new subscription., schema: {type: string}}
          content: *subscription
      callbacks:
        PfdChangeNotification:
          '{$request.body#/notifyUri}':
            post:
              operationId: Nnef_PFDmanagement_Notify
              summary: The PFDF sends the changes
              requestBody:
                required: true
                content:
                  application/json:
                    schema: {type: array, minItems: 1, items: {$ref: '#/components/schemas/PfdChangeNotification'}}
              responses:
                <<: [*errors, *body-errors, *redirects]
                '200':
                  description: The SMF took all but the applications listed.
                  content:
                    application/json:
                      schema: {type: array, minItems: 1, items: {$ref: '#/components/schemas/PfdChangeReport'}}
                '204': {description: The SMF took everything.}
        NotificationPush:
          '{$request.body#/notifyUri}/notifypush':
            post:
              operationId: Nnef_PFDmanagement_PushNotify
              summary: The PFDF names the applications that changed
              requestBody:
                required: true
                content:
                  application/json:
                    schema: {type: array, minItems: 1, items: {$ref: '#/components/schemas/NotificationPush'}}
              responses:
                <<: [*errors, *body-errors, *redirects]
                '204': {description: The SMF will act on it.}

  /subscriptions/{subscriptionId}:
    parameters:
      - {name: subscriptionId, in: path, required: true, schema: {type: string}}
    put:
      operationId: Nnef_PFDmanagement_ModifySubscr
      summary: Replace a subscription
      tags: [Subscriptions]
      requestBody: {required: true, content: *subscription}
      responses:
        <<: [*errors, *body-errors, *redirects]
        '200': {description: The subscription as it now stands., content: *subscription}
    delete:
      operationId: Nnef_PFDmanagement_Unsubscribe
      summary: Unsubscribe
      tags: [Subscriptions]
      responses:
        <<: [*errors, *redirects]
        '204': {description: The subscription has ended.}

components:
  securitySchemes:
    oAuth2ClientCredentials:
      type: oauth2
      flows:
        clientCredentials:
          tokenUrl: '{nrfApiRoot}/oauth2/token'
          scopes: {nnef-pfdmanagement: Fetch PFDs and subscribe to them}

  schemas:
    PfdContent:
      type: object
      description: One way to recognise an application. Traffic must match an entry of every list present.
      properties:
        pfdId: {type: string, description: Unique within the application.}
        flowDescriptions: {type: array, minItems: 1, items: {type: string}, description: IPFilterRules of RFC 6733.}
        urls: {type: array, minItems: 1, items: {type: string}, description: URLs or patterns for them.}
        domainNames: {type: array, minItems: 1, items: {type: string}, description: Host names or patterns for them.}
        dnProtocol: {$ref: 'TS29122_PfdManagement.yaml#/components/schemas/DomainNameProtocol'}
        sourceNfType: {$ref: 'TS29510_Nnrf_NFManagement.yaml#/components/schemas/NFType'}

    PfdDataForApp:
      type: object
      description: An application as a Fetch returns it.
      required: [applicationId]
      properties:
        applicationId: {$ref: 'TS29571_CommonData.yaml#/components/schemas/ApplicationId'}
        pfds: *pfds
        cachingTime: {$ref: 'TS29571_CommonData.yaml#/components/schemas/DateTime'}
        cachingTimer: {$ref: 'TS29571_CommonData.yaml#/components/schemas/DurationSec'}
        pfdTimestamp: {$ref: 'TS29571_CommonData.yaml#/components/schemas/DateTime'}
        partialFlag: *partial-flag
        supportedFeatures: {$ref: 'TS29571_CommonData.yaml#/components/schemas/SupportedFeatures'}

    ApplicationForPfdRequest:
      type: object
      description: An application and, if the SMF holds it, the `pfdTimestamp` that came with it.
      required: [applicationId]
      properties:
        applicationId: {$ref: 'TS29571_CommonData.yaml#/components/schemas/ApplicationId'}
        pfdTimestamp: {$ref: 'TS29571_CommonData.yaml#/components/schemas/DateTime'}

    PfdSubscription:
      type: object
      description: Where to send changes. Without `applicationIds` it covers every application.
      required: [notifyUri, supportedFeatures]
      properties:
        applicationIds: *application-ids
        notifyUri: {$ref: 'TS29571_CommonData.yaml#/components/schemas/Uri'}
        supportedFeatures: {$ref: 'TS29571_CommonData.yaml#/components/schemas/SupportedFeatures'}
        immRep: {type: boolean, description: Send the present PFDs at once.}
        pfds: *pfds
      example: {notifyUri: 'http://127.0.0.1:9090/pfds', supportedFeatures: 7F}

    PfdChangeNotification:
      type: object
      description: The change of one application. With neither flag, `pfds` replaces all that the SMF holds of it.
      required: [applicationId]
      properties:
        applicationId: {$ref: 'TS29571_CommonData.yaml#/components/schemas/ApplicationId'}
        removalFlag: {type: boolean, default: false, description: 'If true, the application has no PFDs any more.'}
        partialFlag: *partial-flag
        pfds: *pfds

    PfdChangeReport:
      type: object
      description: Applications whose change the SMF could not apply, and why.
      required: [applicationId, pfdError]
      properties:
        applicationId: *application-ids
        pfdError: {$ref: 'TS29571_CommonData.yaml#/components/schemas/ProblemDetails'}

    NotificationPush:
      type: object
      description: Applications that the SMF should fetch again or drop.
      required: [appIds]
      properties:
        appIds: *application-ids
        pfdOp: {$ref: '#/components/schemas/PfdOperation'}
        allowedDelay: {$ref: 'TS29571_CommonData.yaml#/components/schemas/DurationSec'}

    PfdOperation:
      description: What a push asks of the SMF. Later releases may add values.
      anyOf:
        - {type: string, enum: [RETRIEVE, FULLPULL, PARTIALPULL, REMOVE]}
        - {type: string}
