openapi: 3.0.0
info:
  title: Removal of all of an AF's transactions
  version: '1'
  description: TS 29.122 clause 5.11.3.2.3.5 has this operation; the official YAML lacks it. It joins the API for AFs.

paths:
  /{scsAsId}/transactions:
    delete:
      operationId: DeleteAllPFDManagementTransactions
      summary: Remove all of an AF's transactions
      tags: [Transactions]
      parameters:
        - {name: scsAsId, in: path, required: true, description: The AF's name., schema: {type: string}}
      responses:
        '204': {description: The AF has no transactions now.}
        default: {$ref: 'TS29122_CommonData.yaml#/components/responses/default'}
