openapi: 3.0.0
info:
  title: Network areas
  version: Rel-19
  description: The one type of TS 29.554 that pfdf writes, in pfdf's own words.
paths: {}

components:
  schemas:
    NetworkAreaInfo:
      type: object
      description: An area made of tracking areas and cells.
      properties:
        tais: {type: array, minItems: 1, items: {$ref: 'TS29571_CommonData.yaml#/components/schemas/Tai'}}
        ecgis: {type: array, minItems: 1, items: {$ref: 'TS29571_CommonData.yaml#/components/schemas/Ecgi'}}
        ncgis: {type: array, minItems: 1, items: {$ref: 'TS29571_CommonData.yaml#/components/schemas/Ncgi'}}
