"""FHIR: resources in and out, the client and its sign-in, and the source and sink built on them."""
