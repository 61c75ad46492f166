"""The patterns that requests must match, each with the words that a refusal gives in its place."""

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"
JOB_ID_PATTERN = r"^[A-Za-z0-9_-]{1,64}$"
CURSOR_PATTERN = r"^[0-9]{1,9}$"
ONE_LINE_PATTERN = r"^[^\x00-\x1f]+$"

IN_WORDS = {
    NAME_PATTERN: "a name has no spaces or accents. Use up to 64 letters, digits, dots, hyphens and "
    "underscores, beginning with a letter or digit, as in my-survey",
    JOB_ID_PATTERN: "this is not a job's id",
    CURSOR_PATTERN: "give the `next` of the page before",
    ONE_LINE_PATTERN: "give one line of text",
}
