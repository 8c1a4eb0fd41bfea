"""The limits on what we read. Each is far above real use, and docs/files.md states them."""

MIB = 1 << 20
FILE_BYTES = 16 * 1024 * MIB
"""Of a file that is streamed, after unpacking."""
DOCUMENT_BYTES = 32 * MIB
"""Of a file that is read whole: config, mapping, Questionnaire, dictionary, wording."""
LINE_BYTES = 16 * MIB
CELL_CHARACTERS = MIB
COLUMNS = 50_000
JSON_DEPTH = 200
WORKBOOK_BYTES = 2048 * MIB
TITLE_ROWS = 50
"""How far down a table its header is looked for."""
