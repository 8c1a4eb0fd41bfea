"""REDCap: dictionaries, mappings, the API client, and the source and sink built on them."""
