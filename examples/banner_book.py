"""A poll, from its export to the client's workbook.

The export is made up here. It is raked to known shares, and each question is then shown across
every breakdown, with significance letters. It saves banner_book.xlsx, with the extra `office`.
"""

import numpy as np
import pyarrow as pa

from sqlsurvey import Design, Question, Survey

# As in a real export, some people skip a question, and only pet owners are asked about their vet.
random, size = np.random.default_rng(1), 1200
age = random.choice(["18-34", "35-54", "55+"], size, p=[0.2, 0.35, 0.45])
cat = random.random(size) < np.where(age == "18-34", 0.38, 0.24)
dog = random.random(size) < np.where(age == "35-54", 0.45, 0.30)
fish = random.random(size) < 0.08
rating = 1 + random.binomial(4, np.where(age == "55+", 0.75, 0.62))
export = pa.table(
    {
        "sex": pa.array(random.choice(["Men", "Women"], size), mask=random.random(size) < 0.02),
        "age": age,
        "q1_1": cat,
        "q1_2": dog,
        "q1_3": fish,
        "q2": pa.array(rating, mask=~(cat | dog | fish)),
        "q3": random.binomial(10, 0.8, size),
    }
)

TARGETS = {"sex": {"Men": 49, "Women": 51}, "age": {"18-34": 29, "35-54": 33, "55+": 38}}
QUESTIONS = {
    "Q1. Which pets do you have?": Question(
        {"Cat": "q1_1", "Dog": "q1_2", "Fish": "q1_3"}, nets={"Any pet": ["Cat", "Dog", "Fish"]}
    ),
    "Q2. How good is your vet, from 1 to 5?": Question(
        "q2", where={"Pet owners": "q1_1 OR q1_2 OR q1_3"}, nets={"Good (4 or 5)": [4, 5]}
    ),
    "Q3. Net promoter score": "100 * ((q3 >= 9)::INT - (q3 <= 6)::INT)",
}

with Survey(export, Design(weight=1)) as sample:
    # Those who gave no sex stay in, and no one counts for more than three people.
    poll = sample.rake(TARGETS, shares=True, missing="keep", weight_bounds=(0.3, 3))
    table = poll.table(QUESTIONS, groups={"Sex": "sex", "Age": "age"}, letters=0.05)

print(table)
table.write("banner_book.xlsx", title="Pets poll", decimals=0, show=["estimate", "n", "weighted_n"])
