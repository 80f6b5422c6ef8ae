openapi: 3.0.0
info:
  title: Administration
  version: '1'
  description: What operators ask and do. Needs PFDF_ADMIN_TOKEN as a bearer token when that is set, and always beyond loopback.

servers:
  - url: '{apiRoot}/pfdf-admin/v1'
    variables:
      apiRoot: {default: 'http://127.0.0.1:8080'}

security:
  - {}
  - adminToken: []

x-shared:
  error: &error
    default: {description: 'An error, as problem details.'}
  id: &id {name: appId, in: path, required: true, description: The id that SMFs use., schema: {type: string}}
  text: &text {type: string}
  maybe text: &maybe-text {type: string, nullable: true}
  texts: &texts {type: array, items: {type: string}}
  count: &count {type: integer, minimum: 0}
  time: &time {type: string, format: date-time}

paths:
  /status:
    get:
      operationId: ReadStatus
      summary: The store, the peers and each subscriber
      responses:
        <<: *error
        '200':
          description: Also while the store is away, with what is known.
          content: {application/json: {schema: {$ref: '#/components/schemas/Status'}}}

  /applications:
    get:
      operationId: ListApplications
      summary: A page of applications, by id
      parameters:
        - {name: search, in: query, description: 'Part of an id, of an AF''s name or of a filter.', schema: *text}
        - {name: offset, in: query, schema: {type: integer, minimum: 0, default: 0}}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 50}}
      responses:
        <<: *error
        '200':
          description: The page, and how many there are in all.
          content: {application/json: {schema: {$ref: '#/components/schemas/ApplicationPage'}}}

  /applications/{appId}:
    get:
      operationId: ReadApplication
      summary: An application, and which SMFs hold it
      parameters: [*id]
      responses:
        <<: *error
        '200':
          description: A removed application has no PFDs, and is shown for as long as its history is kept.
          content: {application/json: {schema: {$ref: '#/components/schemas/ApplicationDetail'}}}

  /applications/{appId}/history:
    get:
      operationId: ReadHistory
      summary: Who changed an application, when and how
      parameters: [*id]
      responses:
        <<: *error
        '200':
          description: Newest first.
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Version'}}}}

  /applications/{appId}/rollback:
    post:
      operationId: RollBack
      summary: Bring back the AF's PFDs of an earlier revision, as a new change
      parameters: [*id]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: '#/components/schemas/Rollback'}}}
      responses:
        <<: *error
        '200':
          description: The version that is now the latest.
          content: {application/json: {schema: {$ref: '#/components/schemas/Version'}}}

  /subscriptions/{subscriptionId}:
    delete:
      operationId: Unsubscribe
      summary: End an SMF's subscription, whoever made it
      parameters:
        - {name: subscriptionId, in: path, required: true, description: Its id in the status., schema: *text}
      responses:
        <<: *error
        '204': {description: The subscription has ended. Its SMF is not told.}

  /match:
    get:
      operationId: Match
      summary: Which applications some traffic would count as
      parameters:
        - {name: target, in: query, required: true, description: 'A URL, a host name, or an address with port and protocol.', schema: *text}
      responses:
        <<: *error
        '200':
          description: What matches, and what might if more were known.
          content: {application/json: {schema: {$ref: '#/components/schemas/MatchResult'}}}
        '503': {description: The index is still being built; see `Retry-After`.}

  /findings:
    get:
      operationId: ReadFindings
      summary: What costs money in the catalogue
      responses:
        <<: *error
        '200':
          description: The result of the last check. If the catalogue has changed since, a new check is under way.
          content: {application/json: {schema: {$ref: '#/components/schemas/Findings'}}}

components:
  securitySchemes:
    adminToken: {type: http, scheme: bearer}

  schemas:
    Status:
      type: object
      required: [instanceId, aefId, drainingTo, store, applications, transactions, pendingReports, duties, peers, subscribers, stalled]
      properties:
        instanceId: *text
        aefId: *text
        version: {type: string, description: The version of pfdf on the node that answers. Nodes before 1.0.0 send none.}
        drainingTo: *maybe-text
        store: {$ref: '#/components/schemas/StoreStatus'}
        applications: *count
        transactions: *count
        pendingReports: *count
        duties: {type: object, additionalProperties: *text, description: The worker that holds each duty.}
        peers: {type: array, items: {$ref: '#/components/schemas/Peer'}}
        subscribers: {type: array, items: {$ref: '#/components/schemas/Subscriber'}}
        stalled: {type: string, nullable: true, description: Why deliveries make no progress; null if they do.}
    StoreStatus:
      type: object
      description: The store is working if both `error` and `writeError` are null.
      required: [kind, address, error, revision]
      properties:
        kind: *text
        address: *text
        error: *maybe-text
        writeError: {type: string, nullable: true, description: Why a store that can be read refuses writes. Older nodes send none.}
        revision: *count
    Peer:
      type: object
      required: [name, state, error, since]
      properties:
        name: *text
        state: {type: string, enum: [working, failing, untried]}
        error: *maybe-text
        since: *maybe-text
    Subscriber:
      type: object
      description: A subscription, or the UDR.
      required: [id, address, consumer, features, applications, behind, lagSeconds, lastTaken, lastError, failed]
      properties:
        id: *text
        address: {type: string, description: Its `notifyUri` without user or query.}
        consumer: *maybe-text
        features: *texts
        applications: {type: integer, nullable: true, description: How many it names; null for all.}
        behind: {type: integer, nullable: true, description: How many applications it lacks; null if unknown.}
        lagSeconds: {type: number, description: The age of the oldest change that it still lacks.}
        lastTaken: {type: string, nullable: true, description: When it last took something; null if unknown.}
        lastError: *maybe-text
        failed: {type: object, additionalProperties: *text, description: Causes that it reported; 100 at most.}

    ApplicationPage:
      type: object
      required: [total, applications]
      properties:
        total: *count
        applications: {type: array, items: {$ref: '#/components/schemas/ApplicationSummary'}}
    ApplicationSummary:
      type: object
      required: [id, af, externalId, pfdCount, filterCount, changed]
      properties:
        id: *text
        af: *maybe-text
        externalId: *maybe-text
        pfdCount: *count
        filterCount: *count
        changed: *time
    ApplicationDetail:
      type: object
      required: [summary, pfds, holders]
      properties:
        summary: {$ref: '#/components/schemas/ApplicationSummary'}
        pfds: {type: array, items: {type: object, additionalProperties: true}}
        holders: {type: array, items: {$ref: '#/components/schemas/Holder'}}
    Holder:
      type: object
      required: [id, address, consumer, state, cause]
      properties:
        id: *text
        address: *text
        consumer: *maybe-text
        state:
          type: string
          enum: [current, behind, failed, unnotified]
          description: '`unnotified` subscribed after the last change, and has the application only if it fetched it.'
        cause: *maybe-text

    Version:
      type: object
      required: [revision, time, author, action, differences]
      properties:
        revision: *count
        time: *time
        author: *text
        action: {type: string, enum: [created, changed, removed, oldest kept]}
        differences: {type: array, items: {$ref: '#/components/schemas/Difference'}}
    Difference:
      type: object
      required: [sign, pfd, member, value]
      properties: {sign: *text, pfd: *text, member: *text, value: *text}
    Rollback:
      type: object
      required: [revision]
      properties: {revision: *count}

    MatchResult:
      type: object
      required: [traffic, matches, possible, winner]
      properties:
        traffic: {type: object, additionalProperties: *text, description: What the target was taken to say.}
        matches: &matches {type: array, items: {$ref: '#/components/schemas/Match'}}
        possible: *matches
        winner: {type: string, nullable: true, description: The application with the most specific match.}
    Match:
      type: object
      required: [application, pfd, reasons, unknown, winner]
      properties:
        application: *text
        pfd: *text
        reasons: {type: array, items: {$ref: '#/components/schemas/Reason'}}
        unknown: *texts
        winner: {type: boolean}
    Reason:
      type: object
      required: [member, entry, readAs]
      properties: {member: *text, entry: *text, readAs: *text}

    Findings:
      type: object
      required: [checked, latest, findings]
      properties:
        checked: {type: integer, description: The revision of the catalogue that was checked; -1 before the first check.}
        latest: {type: integer, description: Its present revision.}
        findings: {type: array, items: {$ref: '#/components/schemas/Finding'}}
    Finding:
      type: object
      required: [kind, application, pfd, entry, message, upfs, other, relation]
      properties:
        kind: {type: string, enum: [broad, overlap, invalid, unanchored, upf]}
        application: *text
        pfd: *text
        entry: *text
        message: *text
        upfs: *texts
        other: *maybe-text
        relation: {type: string, nullable: true, description: 'Of an overlap: `same`, `partly`, or `contains` if `application` contains `other`.'}
