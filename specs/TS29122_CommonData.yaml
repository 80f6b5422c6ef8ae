openapi: 3.0.0
info:
  title: Common types of the northbound APIs
  version: Rel-19
  description: The common types of TS 29.122 that pfdf reads or writes, in pfdf's own words.
paths: {}

components:
  schemas:
    Link: {type: string, description: An absolute URI.}
    DurationSec: {type: integer, minimum: 0, description: Seconds.}
    DurationSecRm: {type: integer, minimum: 0, nullable: true, description: Seconds; null unsets the value.}
    DurationSecRo: {type: integer, minimum: 0, readOnly: true, description: 'Seconds, set by the PFDF alone.'}

    ProblemDetails:
      type: object
      description: Why a request failed.
      properties:
        title: {type: string, description: The name of the HTTP status.}
        status: {type: integer}
        detail: {type: string, description: 'What went wrong, for people.'}
        cause: {type: string, description: 'What went wrong, for programs.'}
        invalidParams: {type: array, minItems: 1, items: {$ref: '#/components/schemas/InvalidParam'}}
    InvalidParam:
      type: object
      description: One faulty place in a request.
      required: [param]
      properties:
        param: {type: string, description: 'A JSON Pointer, `query <name>` or `header <name>`.'}
        reason: {type: string}

    WebsockNotifConfig:
      type: object
      description: The AF asks for a WebSocket, and the PFDF answers where to connect.
      properties:
        requestWebsocketUri: {type: boolean}
        websocketUri: {$ref: '#/components/schemas/Link'}

    LocationArea:
      type: object
      description: An area in the terms of networks before 5G.
      properties:
        cellIds: &names {type: array, minItems: 1, items: {type: string}}
        enodeBIds: *names
        routingAreaIds: *names
        trackingAreaIds: *names
    LocationArea5G:
      type: object
      description: An area in the terms of a 5G network.
      properties:
        nwAreaInfo: {$ref: 'TS29554_Npcf_BDTPolicyControl.yaml#/components/schemas/NetworkAreaInfo'}

  responses:
    '307':
      description: Send this one request to `Location`.
      headers: &target
        Location: {required: true, schema: {type: string}}
    '308': {description: Send this request and later ones to `Location`., headers: *target}
    '400':
      description: The request is malformed; `invalidParams` says where.
      content: &problem
        application/problem+json:
          schema: {$ref: '#/components/schemas/ProblemDetails'}
    '401': {description: The access token is missing or not valid., content: *problem}
    '403': {description: The caller may not do this., content: *problem}
    '404': {description: This AF has no such resource., content: *problem}
    '406': {description: '`Accept` rules out JSON.', content: *problem}
    '411': {description: The body's length must be stated., content: *problem}
    '413': {description: The body is too large., content: *problem}
    '415': {description: The body has the wrong media type., content: *problem}
    '429': {description: Too many requests; see `Retry-After`., content: *problem}
    '500': {description: The receiver failed., content: *problem}
    '503': {description: Not possible at present; see `Retry-After`., content: *problem}
    default: {description: Any other error.}
