-- Persons and their households over two years. Run it with --database to keep the surveys.
-- Each year is a sample of its own, so the year is a stratum.
CREATE VIEW people AS
FROM survey('examples/people_like.csv', weight := 'weight', strata := ['year', 'region'], cluster := 'psu');

-- A household's income is the plain sum of its members', so the people's weights stay out of it.
CREATE VIEW homes AS
FROM survey('examples/homes_like.csv', weight := 'weight', strata := ['year', 'region'], cluster := 'psu')
JOIN (SELECT home, sum(income) AS income, count(*) AS size FROM unweighted(people) GROUP BY home) USING (home);

-- Households: the median income, and the change in the share that own their home.
SELECT year, median(income) AS median, moe(median) AS moe,
    100 * avg(tenure = 'own') AS own, own - lag(own) OVER (ORDER BY year) AS rise, se(rise)
FROM homes
GROUP BY year;

-- People: the share of children in a household with less than 15,000 for each member.
SELECT year, 100 * avg(income_each < 15000) AS percent, ci_low(percent), ci_high(percent), n(percent)
FROM people JOIN (SELECT home, income / size AS income_each FROM unweighted(homes)) USING (home)
WHERE age < 18
GROUP BY year;

SELECT term, estimate AS odds_ratio, ci_low, ci_high
FROM regress((FROM homes WHERE income > 0), $$tenure = 'own' ~ I(ln(income)) + C(year)$$, family := 'logistic', exp := true);
