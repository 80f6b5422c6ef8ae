openapi: 3.0.0
info:
  title: PFDs from AFs (3gpp-pfd-management)
  version: 1.4.0
  description: How application providers provision PFDs. This is pfdf's own statement of TS 29.122 clause 5.11, Release 19.

servers:
  - url: '{apiRoot}/3gpp-pfd-management/v1'
    variables:
      apiRoot: {default: 'http://127.0.0.1:8080'}

security:
  - {}
  - oAuth2ClientCredentials: []

x-shared:
  errors: &errors
    '400': {$ref: 'TS29122_CommonData.yaml#/components/responses/400'}
    '401': {$ref: 'TS29122_CommonData.yaml#/components/responses/401'}
    '403': {$ref: 'TS29122_CommonData.yaml#/components/responses/403'}
    '404': {$ref: 'TS29122_CommonData.yaml#/components/responses/404'}
    '429': {$ref: 'TS29122_CommonData.yaml#/components/responses/429'}
    '500': {$ref: 'TS29122_CommonData.yaml#/components/responses/500'}
    '503': {$ref: 'TS29122_CommonData.yaml#/components/responses/503'}
    default: {$ref: 'TS29122_CommonData.yaml#/components/responses/default'}
  read errors: &read-errors
    '406': {$ref: 'TS29122_CommonData.yaml#/components/responses/406'}
  body errors: &body-errors
    '411': {$ref: 'TS29122_CommonData.yaml#/components/responses/411'}
    '413': {$ref: 'TS29122_CommonData.yaml#/components/responses/413'}
    '415': {$ref: 'TS29122_CommonData.yaml#/components/responses/415'}
  redirects: &redirects
    '307': {$ref: 'TS29122_CommonData.yaml#/components/responses/307'}
    '308': {$ref: 'TS29122_CommonData.yaml#/components/responses/308'}
  af: &af {name: scsAsId, in: path, required: true, description: The AF's name., schema: {type: string}}
  transaction id: &transaction-id {name: transactionId, in: path, required: true, schema: {type: string}}
  transaction: &transaction
    application/json:
      schema: {$ref: '#/components/schemas/PfdManagement'}
  application: &application
    application/json:
      schema: {$ref: '#/components/schemas/PfdData'}
  reports: &reports
    schema: {type: array, minItems: 1, items: {$ref: '#/components/schemas/PfdReport'}}
  problem: &problem
    schema: {$ref: 'TS29122_CommonData.yaml#/components/schemas/ProblemDetails'}
  all failed: &all-failed
    description: Every application failed, and nothing changed.
    content: {application/json: *reports, application/problem+json: *problem}
  one failed: &one-failed
    application/json:
      schema: {$ref: '#/components/schemas/PfdReport'}
    application/problem+json: *problem
  transaction written: &transaction-written
    <<: [*errors, *body-errors, *redirects]
    '200': {description: The transaction as it now stands; `pfdReports` names what failed., content: *transaction}
    '204': {description: 'Done, and there is nothing to show.'}
    '500': *all-failed
  application written: &application-written
    <<: [*errors, *body-errors, *redirects]
    '200': {description: The application as it now stands., content: *application}
    '204': {description: 'Done, and there is nothing to show.'}
    '403': {description: 'The allowed delay is too short, or the caller may not do this.', content: *one-failed}
    '409': {description: Another transaction has this application., content: *one-failed}
    '500': {description: The application failed for another reason., content: *one-failed}
  applications: &applications
    type: object
    minProperties: 1
    description: The applications, each under its `externalAppId`.
    additionalProperties: {$ref: '#/components/schemas/PfdData'}

paths:
  /{scsAsId}/transactions:
    parameters: [*af]
    get:
      operationId: FetchAllPFDManagementTransactions
      summary: List an AF's transactions
      tags: [Transactions]
      parameters:
        - name: external-app-ids
          in: query
          description: Show only these applications.
          schema: {type: array, minItems: 1, items: {type: string}}
        - name: supp-feat
          in: query
          description: The AF's features. With it, the answer has only the members of features that both sides have.
          schema: {$ref: 'TS29571_CommonData.yaml#/components/schemas/SupportedFeatures'}
      responses:
        <<: [*errors, *read-errors, *redirects]
        '200':
          description: The transactions, oldest first.
          content:
            application/json:
              schema: {type: array, items: {$ref: '#/components/schemas/PfdManagement'}}
    post:
      operationId: CreatePFDManagementTransaction
      summary: Provision applications in a new transaction
      tags: [Transactions]
      requestBody: {required: true, content: *transaction}
      responses:
        <<: [*errors, *body-errors]
        '201':
          description: At least one application was stored; `pfdReports` names any that failed.
          headers:
            Location: {required: true, description: The new transaction., schema: {type: string}}
          content: *transaction
        '500': *all-failed
      callbacks:
        notificationDestination:
          '{$request.body#/notificationDestination}':
            post:
              summary: The PFDF reports changes that did not reach every SMF in time
              requestBody:
                required: true
                content: {application/json: *reports}
              responses:
                <<: [*errors, *body-errors, *redirects]
                '204': {description: The AF has the report.}

  /{scsAsId}/transactions/{transactionId}:
    parameters: [*af, *transaction-id]
    get:
      operationId: FetchIndPFDManagementTransaction
      summary: Read a transaction
      tags: [Transactions]
      responses:
        <<: [*errors, *read-errors, *redirects]
        '200': {description: The transaction with all of its applications., content: *transaction}
    put:
      operationId: UpdateIndPFDManagementTransaction
      summary: Replace a transaction; applications left out are removed
      tags: [Transactions]
      requestBody: {required: true, content: *transaction}
      responses: *transaction-written
    patch:
      operationId: ModifyIndPFDManagementTransaction
      summary: Merge changes into a transaction; null removes an application or a PFD
      tags: [Transactions]
      requestBody:
        required: true
        content:
          application/merge-patch+json:
            schema: {$ref: '#/components/schemas/PfdManagementPatch'}
      responses: *transaction-written
    delete:
      operationId: DeleteIndPFDManagementTransaction
      summary: Remove a transaction with its applications
      tags: [Transactions]
      responses:
        <<: [*errors, *redirects]
        '204': {description: Removed.}

  /{scsAsId}/transactions/{transactionId}/applications/{appId}:
    parameters:
      - *af
      - *transaction-id
      - {name: appId, in: path, required: true, description: The `externalAppId`., schema: {type: string}}
    get:
      operationId: FetchIndApplicationPFDManagement
      summary: Read an application
      tags: [Applications]
      responses:
        <<: [*errors, *read-errors, *redirects]
        '200': {description: The application with its PFDs., content: *application}
    put:
      operationId: UpdateIndApplicationPFDManagement
      summary: Replace an application's PFDs
      tags: [Applications]
      requestBody: {required: true, content: *application}
      responses: *application-written
    patch:
      operationId: ModifyIndApplicationPFDManagement
      summary: Merge changes into an application; null removes a PFD
      tags: [Applications]
      requestBody:
        required: true
        content:
          application/merge-patch+json:
            schema: {$ref: '#/components/schemas/PfdData'}
      responses: *application-written
    delete:
      operationId: DeleteIndApplicationPFDManagement
      summary: Remove an application; the transaction ends with its last one
      tags: [Applications]
      responses:
        <<: [*errors, *redirects]
        '204': {description: Removed.}

components:
  securitySchemes:
    oAuth2ClientCredentials:
      type: oauth2
      flows:
        clientCredentials: {tokenUrl: '{tokenUrl}', scopes: {}}

  schemas:
    PfdManagement:
      type: object
      description: A transaction, which is a set of applications that one AF manages together.
      required: [pfdDatas]
      properties:
        self: {$ref: 'TS29122_CommonData.yaml#/components/schemas/Link'}
        supportedFeatures: {$ref: 'TS29571_CommonData.yaml#/components/schemas/SupportedFeatures'}
        pfdDatas: *applications
        pfdReports:
          type: object
          readOnly: true
          minProperties: 1
          description: The applications that this request failed to write, under their failure code.
          additionalProperties: {$ref: '#/components/schemas/PfdReport'}
        notificationDestination: {$ref: 'TS29122_CommonData.yaml#/components/schemas/Link'}
        requestTestNotification: {type: boolean, description: Send a test message as soon as there is a channel.}
        websockNotifConfig: {$ref: 'TS29122_CommonData.yaml#/components/schemas/WebsockNotifConfig'}
      example:
        supportedFeatures: 7F
        pfdDatas:
          video:
            externalAppId: video
            pfds:
              web: {pfdId: web, domainNames: [video.example.com]}

    PfdManagementPatch:
      type: object
      description: Changes to merge into a transaction (RFC 7396).
      properties:
        pfdDatas: *applications
        notificationDestination: {$ref: 'TS29122_CommonData.yaml#/components/schemas/Link'}

    PfdData:
      type: object
      description: An application. Traffic belongs to it if any of its PFDs matches.
      required: [externalAppId, pfds]
      properties:
        self: {$ref: 'TS29122_CommonData.yaml#/components/schemas/Link'}
        externalAppId: {type: string, description: The AF's name for the application.}
        pfds:
          type: object
          description: The PFDs, each under its `pfdId`. An application needs at least one.
          additionalProperties: {$ref: '#/components/schemas/Pfd'}
        allowedDelay: {$ref: 'TS29122_CommonData.yaml#/components/schemas/DurationSecRm'}
        cachingTime: {$ref: 'TS29122_CommonData.yaml#/components/schemas/DurationSecRo'}

    Pfd:
      type: object
      description: One way to recognise an application. It needs a list; traffic must match an entry of every list present.
      required: [pfdId]
      properties:
        pfdId: {type: string, description: Unique within the application.}
        flowDescriptions: {type: array, minItems: 1, items: {type: string}, description: IPFilterRules of RFC 6733.}
        urls: {type: array, minItems: 1, items: {type: string}, description: URLs or patterns for them.}
        domainNames: {type: array, minItems: 1, items: {type: string}, description: Host names or patterns for them.}
        dnProtocol: {$ref: '#/components/schemas/DomainNameProtocol'}

    PfdReport:
      type: object
      description: Applications that failed for one reason.
      required: [externalAppIds, failureCode]
      properties:
        externalAppIds: {type: array, minItems: 1, items: {type: string}}
        failureCode: {$ref: '#/components/schemas/FailureCode'}
        cachingTime: {$ref: 'TS29122_CommonData.yaml#/components/schemas/DurationSec'}
        locationArea: {$ref: '#/components/schemas/UserPlaneLocationArea'}

    UserPlaneLocationArea:
      type: object
      description: Where the user plane lacks the change.
      properties:
        dnais: {type: array, minItems: 0, items: {$ref: 'TS29571_CommonData.yaml#/components/schemas/Dnai'}}
        locationArea: {$ref: 'TS29122_CommonData.yaml#/components/schemas/LocationArea'}
        locationArea5G: {$ref: 'TS29122_CommonData.yaml#/components/schemas/LocationArea5G'}

    FailureCode:
      description: Why an application failed. Later releases may add values.
      anyOf:
        - type: string
          enum: [MALFUNCTION, RESOURCE_LIMITATION, SHORT_DELAY, APP_ID_DUPLICATED, PARTIAL_FAILURE, OTHER_REASON]
        - {type: string}

    DomainNameProtocol:
      description: Where in the traffic to look for `domainNames`. The standard spells the last value TSL_SCN on the wire.
      anyOf:
        - {type: string, enum: [DNS_QNAME, TLS_SNI, TLS_SAN, TSL_SCN]}
        - {type: string}
