# One of Azure's service tags. The file's URL changes each week, so download "Azure IP Ranges and Service Tags"
# yourself and save it beside this file under this name.
azure-storage-west-europe:
  from:
    - source: ServiceTags_Public.json
      select: "values[?name=='Storage.WestEurope'].properties.addressPrefixes"
