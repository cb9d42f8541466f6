"""A paper's Table 1: California's schools by type, with tests.

It saves table_one.docx, and so needs the extra `office`.
"""

from pathlib import Path

from sqlsurvey import Design, Survey

TYPE = (
    "map {'E': 'Elementary', 'M': 'Middle', 'H': 'High'}[stype]"
    "::ENUM('Elementary', 'Middle', 'High')"  # An ENUM keeps its order.
)
POVERTY = "CASE WHEN meals < 25 THEN '0-24%' WHEN meals < 75 THEN '25-74%' ELSE '75-100%' END"

design = Design(weight="pw", strata="stype", population="fpc")
with Survey(Path(__file__).with_name("apistrat.csv"), design) as schools:
    table = schools.table(
        {
            "Performance index": "api00",
            "Enrolment": "enroll",
            "Pupils on subsidised meals": POVERTY,
            "Met its growth target": "\"sch.wide\" = 'Yes'",
        },
        groups={"Type of school": TYPE},
        statistic={"Enrolment": "median"},
        tests=True,
    )

print(table)
table.write("table_one.docx", title="Characteristics of California's schools, 2000")
