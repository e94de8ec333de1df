# A rehearsal on a complete scan: all views give the truth, that deformed is the template, and data.views are kept.
source: full_scan
