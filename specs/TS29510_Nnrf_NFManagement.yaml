openapi: 3.0.0
info:
  title: Kinds of network function
  version: Rel-19
  description: The one type of TS 29.510 that pfdf writes toward SMFs, in pfdf's own words.
paths: {}

components:
  schemas:
    NFType:
      description: A kind of network function. The set is open; pfdf writes only the value listed.
      anyOf:
        - {type: string, enum: [NWDAF]}
        - {type: string}
