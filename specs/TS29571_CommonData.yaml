openapi: 3.0.0
info:
  title: Common types of the service-based interfaces
  version: Rel-19
  description: The types of TS 29.571 that pfdf reads or writes, in pfdf's own words.
paths: {}

components:
  schemas:
    ApplicationId: {type: string, description: The name by which SMFs and UPFs know an application.}
    DateTime: {type: string, format: date-time, description: An instant as RFC 3339 writes it.}
    Dnai: {type: string, description: Names one point of access to a data network.}
    DurationSec: {type: integer, description: Seconds.}
    Uri: {type: string, description: An absolute URI.}
    SupportedFeatures:
      type: string
      pattern: '^[A-Fa-f0-9]*$'
      description: A hexadecimal mask of optional features. Its last digit holds features 1 to 4.
      example: 7F

    ProblemDetails:
      type: object
      description: Why a request failed.
      properties:
        title: {type: string, description: The name of the HTTP status.}
        status: {type: integer}
        detail: {type: string, description: 'What went wrong, for people.'}
        cause: {type: string, description: 'What went wrong, for programs.'}
        invalidParams: {type: array, minItems: 1, items: {$ref: '#/components/schemas/InvalidParam'}}
        supportedFeatures: {$ref: '#/components/schemas/SupportedFeatures'}
    InvalidParam:
      type: object
      description: One faulty place in a request.
      required: [param]
      properties:
        param: {type: string, description: 'A JSON Pointer, `query <name>` or `header <name>`.'}
        reason: {type: string}
    RedirectResponse:
      type: object
      description: Goes with a redirect.
      properties:
        cause: {type: string}

    Nid: {type: string, pattern: '^[A-Fa-f0-9]{11}$', description: Tells private networks of one PLMN apart.}
    PlmnId:
      type: object
      description: A mobile network, by country and network code.
      required: [mcc, mnc]
      properties:
        mcc: {type: string, pattern: '^\d{3}$'}
        mnc: {type: string, pattern: '^\d{2,3}$'}
    Tai:
      type: object
      description: A tracking area.
      required: [plmnId, tac]
      properties:
        plmnId: {$ref: '#/components/schemas/PlmnId'}
        tac: {type: string, pattern: '(^[A-Fa-f0-9]{4}$)|(^[A-Fa-f0-9]{6}$)'}
        nid: {$ref: '#/components/schemas/Nid'}
    Ecgi:
      type: object
      description: An LTE cell.
      required: [plmnId, eutraCellId]
      properties:
        plmnId: {$ref: '#/components/schemas/PlmnId'}
        eutraCellId: {type: string, pattern: '^[A-Fa-f0-9]{7}$'}
        nid: {$ref: '#/components/schemas/Nid'}
    Ncgi:
      type: object
      description: An NR cell.
      required: [plmnId, nrCellId]
      properties:
        plmnId: {$ref: '#/components/schemas/PlmnId'}
        nrCellId: {type: string, pattern: '^[A-Fa-f0-9]{9}$'}
        nid: {$ref: '#/components/schemas/Nid'}

  responses:
    '307':
      description: Send this one request to `Location`.
      headers: &target
        Location: {required: true, schema: {type: string}}
        3gpp-Sbi-Target-Nf-Id: {schema: {type: string}}
      content: &redirect
        application/json:
          schema: {$ref: '#/components/schemas/RedirectResponse'}
    '308': {description: Send this request and later ones to `Location`., headers: *target, content: *redirect}
    '400':
      description: The request is malformed; `invalidParams` says where.
      content: &problem
        application/problem+json:
          schema: {$ref: '#/components/schemas/ProblemDetails'}
    '401': {description: The access token is missing or not valid., content: *problem}
    '403': {description: The caller may not do this., content: *problem}
    '404': {description: There is no such resource., content: *problem}
    '406': {description: '`Accept` rules out JSON.'}
    '411': {description: The body's length must be stated., content: *problem}
    '413': {description: The body is too large., content: *problem}
    '414': {description: The URI is too long., content: *problem}
    '415': {description: The body has the wrong media type., content: *problem}
    '429': {description: Too many requests; see `Retry-After`., content: *problem}
    '500': {description: The receiver failed., content: *problem}
    '502': {description: A function behind the receiver failed., content: *problem}
    '503': {description: Not possible at present; see `Retry-After`., content: *problem}
    default: {description: Any other error.}
