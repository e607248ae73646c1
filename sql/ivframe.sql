-- ivframe: instrumental-variables estimators as macros, for DuckDB 2.0.1 or later.
--
--     .read ivframe.sql
--     FROM iv_tsls('housing', 'rent', exog := ['pcturban'], endog := ['hsngval'],
--                  instruments := ['faminc', 'popden'], vcov := 'robust');
--
-- The six macros to call are at the end: iv_ols, iv_tsls, iv_gmm, iv_first_stage, iv_overid and
-- iv_endogeneity. Those that start with _iv_ are their parts, and may change in any release.
--
-- The macros last as long as the connection, and write nothing. To store them in a database, take
-- the word TEMP out of every statement.
--
-- Before editing, know that DuckDB pastes an argument wherever a macro uses it. So
-- invoke(lambda name: ..., value) is used to compute a value once, and an argument must not use a
-- lambda variable whose name the called macro uses too. In the arguments of a table macro, a field
-- is written m['field'], because DuckDB takes m.field there for text.


-- 1. Vectors and matrices -------------------------------------------------------------------------
-- A vector is a DOUBLE[], and a matrix is a list of its rows.

-- The numbers 1 to n.
CREATE OR REPLACE TEMP MACRO _iv_to(n) AS range(1, n + 1);

-- The identity matrix.
CREATE OR REPLACE TEMP MACRO _iv_identity(n) AS
    [[(eye_i = eye_j)::DOUBLE FOR eye_j IN _iv_to(n)] FOR eye_i IN _iv_to(n)];

-- The squared length of a vector.
CREATE OR REPLACE TEMP MACRO _iv_squares(v) AS
    invoke(lambda squared: list_dot_product(squared, squared), v);

-- A vector times a number.
CREATE OR REPLACE TEMP MACRO _iv_times(v, factor) AS
    invoke(lambda times_by: [times_x * times_by FOR times_x IN v], factor);

-- One column of a matrix.
CREATE OR REPLACE TEMP MACRO _iv_column(m, j) AS [column_row[j] FOR column_row IN m];

-- A matrix times a vector.
CREATE OR REPLACE TEMP MACRO _iv_apply(m, v) AS
    invoke(lambda apply_v: [list_dot_product(apply_row, apply_v) FOR apply_row IN m], v);

-- A B': every row of `a` times every row of `b`.
CREATE OR REPLACE TEMP MACRO _iv_cross(a, b) AS
    invoke(lambda cross_b: [
        [list_dot_product(cross_x, cross_y) FOR cross_y IN cross_b] FOR cross_x IN a
    ], b);

-- A'.
CREATE OR REPLACE TEMP MACRO _iv_transpose(m) AS
    [_iv_column(m, transpose_j) FOR transpose_j IN _iv_to(coalesce(len(m[1]), 0))];

-- A B.
CREATE OR REPLACE TEMP MACRO _iv_product(a, b) AS _iv_cross(a, _iv_transpose(b));

-- A S A', for a symmetric S.
CREATE OR REPLACE TEMP MACRO _iv_sandwich(a, s) AS _iv_cross(a, _iv_cross(a, s));

-- A vector less so many times each row of a matrix.
CREATE OR REPLACE TEMP MACRO _iv_less(v, amounts, m) AS
    invoke(lambda less_by: [
        less_x - list_dot_product(less_by, _iv_column(m, less_i)) FOR less_x, less_i IN v
    ], amounts);

-- What orthonormal rows leave of a vector. The second pass removes the rounding of the first.
CREATE OR REPLACE TEMP MACRO _iv_residual(v, m) AS
    list_reduce([1, 2], lambda residual_v, residual_pass:
        _iv_less(residual_v, _iv_apply(m, residual_v), m), v);

-- Gram-Schmidt. A row becomes zero if no more than its entry in `floors` is left of it.
CREATE OR REPLACE TEMP MACRO _iv_orthonormal(m, floors) AS
    list_reduce(m, lambda gs_done, gs_row: list_append(gs_done, invoke(
        lambda gs_rest: _iv_times(gs_rest, invoke(
            lambda gs_length: if(gs_length > floors[len(gs_done) + 1], 1 / gs_length, 0e0),
            sqrt(list_dot_product(gs_rest, gs_rest)))),
        _iv_residual(gs_row, gs_done))), []::DOUBLE[][]);

-- An orthonormal basis for rows no longer than 1, in their order.
CREATE OR REPLACE TEMP MACRO _iv_span(m, tolerance) AS
    invoke(lambda span_m: [
        span_row FOR span_row IN _iv_orthonormal(span_m, [tolerance FOR span_x IN span_m])
        IF list_dot_product(span_row, span_row) > 0
    ], m);

-- T^-1 B, for an upper triangular T.
CREATE OR REPLACE TEMP MACRO _iv_solve(t, b) AS
    invoke(lambda solve_t: list_reduce(range(len(solve_t), 0, -1), lambda solved, solve_i:
        list_prepend(_iv_times(_iv_less(b[solve_i], solve_t[solve_i][solve_i + 1:], solved),
                               1 / solve_t[solve_i][solve_i]), solved), []::DOUBLE[][]), t);

-- Cholesky's factorisation of the cross products of some variables, with a step for each variable:
-- its `loadings` on the earlier pivots, the `residual` that they leave, and that one's `variance`.
-- `growth` is the size of the terms that cancel to give the variance. The variable is a pivot if
-- the variance exceeds both its entry in `floors` and 1e-11 of the growth. Then `scale` takes the
-- residual to a variance of 1, and otherwise it is zero.
CREATE OR REPLACE TEMP MACRO _iv_cholesky(m, floors) AS
    list_reduce(m, lambda steps, step_row: list_append(steps, invoke(
        lambda sized: struct_insert(sized, scale := if(
            sized.variance > greatest(floors[len(steps) + 1], 1e-11 * sized.growth),
            1 / sqrt(sized.variance), 0e0)),
        invoke(
            lambda swept: struct_insert(swept, growth := list_sum([
                step_x * step_x * abs(m[step_i][step_i]) FOR step_x, step_i IN swept.residual])),
            invoke(lambda step_loadings: {
                loadings: step_loadings,
                residual: _iv_less(
                    [(step_i = len(steps) + 1)::DOUBLE FOR step_x, step_i IN step_row],
                    [step_loadings[step_i] * step.scale FOR step, step_i IN steps],
                    [step.residual FOR step IN steps]),
                variance: step_row[len(steps) + 1] - list_dot_product(step_loadings, step_loadings)
            }, [step.scale * list_dot_product(step.residual, step_row) FOR step IN steps])))),
        []::STRUCT(loadings DOUBLE[], residual DOUBLE[], variance DOUBLE, growth DOUBLE,
                   scale DOUBLE)[]);

-- A matrix W with W S W' = I, so that W'W is the inverse of the covariance S. It is NULL unless S
-- is positive definite. `typical` is the size to expect of a variance, in case all are rounding.
CREATE OR REPLACE TEMP MACRO _iv_whitener(s, typical) AS invoke(
    lambda white: CASE WHEN NOT list_contains([each_step.scale FOR each_step IN white], 0)
        THEN [[white_x * each_step.scale FOR white_x IN each_step.residual] FOR each_step IN white]
    END,
    _iv_cholesky(s, list_resize(
        []::DOUBLE[], len(s), 1e-11 * greatest(typical, list_max(flatten(s))))));

-- The Wald statistic g' S^-1 g. It is NULL if S is singular, or has too few clusters to invert.
CREATE OR REPLACE TEMP MACRO _iv_wald(g, s, typical, clusters) AS
    CASE WHEN coalesce(clusters > len(s), true)
        THEN _iv_squares(_iv_cross([g], _iv_whitener(s, typical))[1]) END;


-- 2. Distributions --------------------------------------------------------------------------------
-- All are cases of F. Chi-squared is F times df, and t and z are the roots of F with df = 1. A NULL
-- `df_denom` is an infinite one. DuckDB has none of them, so the density is integrated.

-- The log density of s = ln F, less its greatest value, which is at 0. The asinh is ln(1 + u) in a
-- form that keeps the digits of a small u.
CREATE OR REPLACE TEMP MACRO _iv_log_density(s, df, df_denom) AS
    invoke(lambda df_sum: df / 2e0 * s - df_sum / 2 * invoke(
        lambda u: asinh(u / 2 * (1 + 1 / (1 + u))), df / df_sum * (exp(s) - 1)),
        df + coalesce(df_denom, 1e30));

-- The `tail` above s, and its `hazard`: the density over the tail. Each area runs outwards from a
-- point, by the trapezoid rule in the log of the distance, which gives about 12 digits.
CREATE OR REPLACE TEMP MACRO _iv_upper_tail(s, df, df_denom) AS
    invoke(lambda areas: invoke(
        lambda above: {
            tail: above / (areas[1] + areas[2]),
            hazard: exp(_iv_log_density(s, df, df_denom)) / above
        },
        if(s > 0, areas[3], areas[1] + areas[2] - areas[3])),
        [list_sum([
            exp(node / 12e0 + _iv_log_density(ray[1] + ray[2] * exp(node / 12e0), df, df_denom))
            FOR node IN range(-500, 60)
        ]) / 12 FOR ray IN [[0, -1], [0, 1], [s, if(s > 0, 1, -1)]]]);

-- The probability that F exceeds `f`.
CREATE OR REPLACE TEMP MACRO _iv_p_value(f, df, df_denom) AS
    CASE WHEN f <= 0 THEN 1e0 WHEN isinf(f) THEN 0e0 WHEN f > 0
        THEN invoke(lambda log_f: _iv_upper_tail(log_f, df, df_denom).tail, ln(f)) END;

-- The value that |t| or |z| stays below with probability `level`, by Newton's method on the log
-- of the tail, which is concave in s.
CREATE OR REPLACE TEMP MACRO _iv_critical_value(level, df_denom) AS
    exp(list_reduce(range(12), lambda guess, newton_step: guess + invoke(
        lambda beyond: ln(beyond.tail / (1 - level)) / beyond.hazard,
        _iv_upper_tail(guess, 1, df_denom)), ln(2 * level * (level - ln(1 - level)))) / 2);

-- Stata's finite-sample factor for a covariance.
CREATE OR REPLACE TEMP MACRO _iv_small_factor(nobs, n_params, clusters) AS
    coalesce(clusters / (clusters - 1e0) * (nobs - 1), nobs) / (nobs - n_params);

-- The denominator degrees of freedom that go with it.
CREATE OR REPLACE TEMP MACRO _iv_df_resid(nobs, n_params, clusters) AS
    coalesce(clusters - 1, nobs - n_params);

-- A test, as a row of the results.
CREATE OR REPLACE TEMP MACRO _iv_chi_squared_test(name, wald, df) AS
    {test: name, statistic: wald, df: df, df_denom: NULL::BIGINT};

-- A Wald statistic as the F test of a regression with `n_params` coefficients.
CREATE OR REPLACE TEMP MACRO _iv_f_test(name, wald, df, nobs, n_params, clusters) AS {
    test: name, statistic: wald / df / _iv_small_factor(nobs, n_params, clusters),
    df: df, df_denom: _iv_df_resid(nobs, n_params, clusters)
};


-- 3. The model ------------------------------------------------------------------------------------

-- A name as SQL. The user's names enter a query only through this, or as the text of the source.
CREATE OR REPLACE TEMP MACRO _iv_quoted(name) AS '"' || replace(name, '"', '""') || '"';

-- Pieces of a query or a message, with commas between them.
CREATE OR REPLACE TEMP MACRO _iv_commas(pieces) AS
    coalesce(list_aggregate(pieces, 'string_agg', ', '), '');

-- Names as a message gives them.
CREATE OR REPLACE TEMP MACRO _iv_listing(names) AS
    _iv_commas(['''' || listed || '''' FOR listed IN names]);

-- A warning, which the command-line client prints and other clients can log. It is always true.
CREATE OR REPLACE TEMP MACRO _iv_warn_if(is_so, message) AS
    CASE WHEN is_so THEN write_log(message::VARCHAR, level := 'warning') IS NULL ELSE true END;

-- One name or a list of them, as a list.
CREATE OR REPLACE TEMP MACRO _iv_names(given) AS CASE
    WHEN given IS NULL THEN []
    WHEN typeof(given) LIKE '%]' THEN TRY_CAST(given AS VARCHAR[])
    ELSE [given::VARCHAR] END;

-- The names that are in both lists. Like DuckDB, it ignores letter case.
CREATE OR REPLACE TEMP MACRO _iv_shared(a, b) AS [
    shared FOR shared IN a IF list_contains([lower(other) FOR other IN b], lower(shared))
];

-- The arguments as one value. `columns` are in the order in which collinear ones are looked for.
CREATE OR REPLACE TEMP MACRO _iv_model(
    source, dependent, exog, endog, instruments, vcov, cluster, weights, weight_type, intercept,
    default_vcov
) AS {
    source: source,
    columns: list_concat(
        _iv_names(exog), _iv_names(instruments), _iv_names(endog), [dependent::VARCHAR]),
    n_exog: len(_iv_names(exog)),
    n_instruments: len(_iv_names(instruments)),
    n_endog: len(_iv_names(endog)),
    intercept: coalesce(intercept::BOOLEAN, true),
    keys: _iv_names(cluster),
    weights: weights::VARCHAR,
    weight_type: coalesce(weight_type, 'analytic'),
    weights_count_rows: coalesce(weight_type IN ('frequency', 'importance'), false),
    given_vcov: vcov::VARCHAR,
    vcov: CASE WHEN len(_iv_names(cluster)) > 0 THEN 'cluster'
        ELSE coalesce(vcov::VARCHAR, if(weight_type = 'probability', 'robust', default_vcov)) END
};

-- The same model, if its arguments make sense.
CREATE OR REPLACE TEMP MACRO _iv_valid(model_argument) AS invoke(lambda given: CASE
    WHEN given['source'] IS NULL OR list_position(given['columns'] || given['keys'], NULL) > 0
        THEN error('The name of a table or a column cannot be NULL.')
    WHEN list_contains(given['columns'] || given['keys'] || [given['weights']], '')
        THEN error('The name of a column cannot be empty.')
    WHEN given['given_vcov'] NOT IN ('unadjusted', 'robust') THEN error(format(
        'vcov := ''{}'' is not ''unadjusted'' or ''robust''. To cluster, give only '
        || 'cluster := ''column''.', given['given_vcov']))
    WHEN given['given_vcov'] <> given['vcov']
        THEN error('cluster := chooses the covariance. Give it or vcov :=, not both.')
    WHEN len(given['keys']) > 2 OR lower(given['keys'][1]) = lower(given['keys'][2])
        THEN error('cluster := takes the name of one column, or of two different ones.')
    WHEN given['weight_type'] NOT IN ('analytic', 'frequency', 'probability', 'importance')
        THEN error(format('weight_type := ''{}'' is not ''analytic'', ''frequency'', '
            || '''probability'' or ''importance''.', given['weight_type']))
    WHEN given['weight_type'] <> 'analytic' AND given['weights'] IS NULL
        THEN error('weight_type := needs weights :=, the column that holds them.')
    WHEN given['n_instruments'] > 0 AND given['n_endog'] = 0
        THEN error('There are instruments but no endogenous regressor. Name it in endog :=.')
    WHEN NOT given['intercept'] AND given['n_exog'] + given['n_endog'] = 0
        THEN error('The model has no regressor and no intercept.')
    WHEN given['intercept'] AND list_contains(given['columns'][:-2], 'Intercept')
        THEN error('Two different terms are both called ''Intercept''. Rename the column.')
    ELSE given END, model_argument);

-- The number of columns, with the constant. It is there even without an intercept.
CREATE OR REPLACE TEMP MACRO _iv_width(m) AS len(m['columns']) + 1;

-- The `model` as a row, if each column has one role and is in the source, with a usable type.
CREATE OR REPLACE TEMP MACRO _iv_checked(model_argument) AS TABLE
    WITH _iv_types AS (
        SELECT list(column_name) AS names, list(lower(column_name)) AS folded,
            list(column_type) AS types
        FROM (DESCRIBE FROM query_table(model_argument['source']))
    ), _iv_wanted AS (
        SELECT *, model.columns || _iv_names(model.weights) AS numbers,
            model.columns[:model.n_exog + model.n_instruments] AS exogenous,
            model.columns[model.n_exog + model.n_instruments + 1:-2] AS endogenous
        FROM _iv_types, (SELECT model_argument AS model)
    ), _iv_faults AS (
        SELECT *, _iv_shared(model.columns[-1:], model.columns[:-2])[1] AS on_both_sides,
            _iv_shared(endogenous, exogenous)[1] AS in_two_roles,
            [name FOR name IN numbers || model.keys
             IF NOT list_contains(folded, lower(name))][1] AS unknown,
            -- Of a file's columns x and X, DuckDB renames the second, and would read x for X.
            [name FOR name IN numbers || model.keys
             IF list_contains(names, name || '_1') AND NOT list_contains(names, name)
            ][1] AS renamed,
            [name FOR name IN numbers IF NOT regexp_full_match(
                types[list_position(folded, lower(name))],
                'U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|BIGNUM|FLOAT|DOUBLE|DECIMAL\(.*\)|BOOLEAN'
            )][1] AS unusable
        FROM _iv_wanted
    )
    SELECT model FROM _iv_faults
    WHERE CASE
        WHEN on_both_sides IS NOT NULL THEN error(format(
            '''{}'' is the dependent variable, and cannot be a regressor or an instrument.',
            on_both_sides))
        WHEN in_two_roles IS NOT NULL THEN error(format(
            '''{}'' is endogenous, and cannot also be in exog := or instruments :=.', in_two_roles))
        WHEN unknown IS NOT NULL THEN error(format(
            '''{}'' has no column ''{}''. The nearest is ''{}''.', model.source, unknown,
            names[list_grade_up([jaro_winkler_similarity(name, lower(unknown))
                                 FOR name IN folded], 'DESC')[1]]))
        WHEN renamed IS NOT NULL THEN error(format(
            'DuckDB ignores letter case, so ''{0}'' could mean ''{1}'' or ''{0}_1''. Give one of '
            || 'those.', renamed, names[list_position(folded, lower(renamed))]))
        WHEN unusable IS NOT NULL THEN error(format(
            'Column ''{}'' has type {}. Cast it to a number, or make a 0/1 column for each level.',
            unusable, types[list_position(folded, lower(unusable))]))
        ELSE true END;


-- 4. Scans ----------------------------------------------------------------------------------------
-- Each writes a query for as many columns as the model has. The caller names the result of
-- _iv_sample `_iv_rows`, and the others read that.

-- The estimation sample: x1 is the constant, x2 and up are the model's columns, w is the weight,
-- and key1 and key2 are the clusters. Neither union adds a row. The first fills in unknown names,
-- so that _iv_checked is the one to report them. The second makes the rows look many and
-- changeable, or DuckDB might copy them all to memory when it cannot tell their number.
CREATE OR REPLACE TEMP MACRO _iv_sample(model_argument) AS TABLE FROM query(invoke(lambda m: format(
    'FROM (SELECT 1e0 AS x1, TRY_CAST({} AS DOUBLE) AS w, {}
           FROM (FROM query_table(''{}'') UNION ALL BY NAME SELECT {} WHERE false))
     WHERE w <> 0 AND isfinite(w) AND {}
     UNION ALL BY NAME SELECT random() AS w FROM range(10000) WHERE range * range = 2',
    coalesce(_iv_quoted(m['weights']), '1'),
    _iv_commas(
        [format('TRY_CAST({} AS DOUBLE) AS x{}', _iv_quoted(name), i + 1)
         FOR name, i IN m['columns']] ||
        [format('{} AS key{}', _iv_quoted(name), i) FOR name, i IN m['keys']]),
    replace(m['source'], '''', ''''''),
    invoke(lambda names: _iv_commas([
        'NULL AS ' || _iv_quoted(name) FOR name, i IN names
        IF list_position([lower(other) FOR other IN names], lower(name)) = i
    ]), m['columns'] || m['keys'] || _iv_names(m['weights'])),
    list_aggregate(
        [format('isfinite(x{})', i + 1) FOR name, i IN m['columns']] ||
        [format('if(typeof(key{0}) IN (''FLOAT'', ''DOUBLE''),
                    isfinite(TRY_CAST(key{0} AS DOUBLE)), key{0} IS NOT NULL)', i)
         FOR name, i IN m['keys']],
        'string_agg', ' AND ')
), _iv_valid(model_argument)));

-- The centre and the greatest size of each column, from the first rows. The centre is a median: a
-- value of the column, so that integers stay exact and a constant becomes exactly zero.
CREATE OR REPLACE TEMP MACRO _iv_pilot(model_argument) AS TABLE
    WITH _iv_head AS (
        SELECT list(x) AS head FROM query(format('SELECT [{}] AS x FROM _iv_rows LIMIT 1000',
            _iv_commas(['x' || i FOR i IN _iv_to(_iv_width(model_argument))])))
    ), _iv_sorted AS (
        SELECT [list_sort(x, 'ASC') FOR x IN _iv_transpose(head)] AS sorted FROM _iv_head
    )
    SELECT model,
        [if(model.intercept AND i > 1, x[len(x) // 2 + 1], 0e0) FOR x, i IN sorted] AS centres,
        [greatest(-x[1], x[-1]) FOR x IN sorted] AS magnitudes
    FROM _iv_checked(model_argument), _iv_sorted;

-- A symmetric matrix from sums that hold each row from its diagonal onwards. Sums that were not
-- taken are zero. Only the rows and columns at `positions` are kept.
CREATE OR REPLACE TEMP MACRO _iv_symmetric(sums, positions) AS [
    [coalesce(sums[least(at_i, at_j)][abs(at_i - at_j) + 1], 0e0) FOR at_j IN positions]
    FOR at_i IN positions
];

-- The SQL for those sums, of `factor` times the products of s1 to sn.
CREATE OR REPLACE TEMP MACRO _iv_sums_sql(n, factor, is_diagonal) AS '[' || _iv_commas([
    '[' || _iv_commas([
        format('sum({}s{} * s{})', factor, sum_i, sum_j)
        FOR sum_j IN range(sum_i, if(is_diagonal, sum_i, n) + 1)
    ]) || ']' FOR sum_i IN _iv_to(n)
]) || ']::DOUBLE[][]';

-- The first scan: the weighted cross products of the centred columns, and a census of the weights.
CREATE OR REPLACE TEMP MACRO _iv_cross_products(model_argument, pilot) AS TABLE FROM query(invoke(
    lambda width: format(
        'SELECT {} AS sums, count(*) AS n_rows, count_if(w < 0) AS n_negative,
             count_if(w <> floor(w)) AS n_fractional, sum(w) AS total_weight
         FROM (SELECT w, {} FROM _iv_rows, (SELECT centres FROM {} LIMIT 1))',
        _iv_sums_sql(width, '', false),
        _iv_commas([format('(x{0} - centres[{0}]) * sqrt(abs(w)) AS s{0}', i)
                    FOR i IN _iv_to(width)]),
        pilot),
    _iv_width(model_argument)));

-- The SQL for each row's scores, s1 and up: each of `lefts` times each of `rights`, times `weight`.
CREATE OR REPLACE TEMP MACRO _iv_scores_sql(plan, width, n_left, n_right, weight) AS format(
    'SELECT *, w * probed * probed AS checksum, {}
     FROM (SELECT *, list_dot_product(x, probe) AS probed, {} FROM (
         SELECT *, [{}] AS x
         FROM _iv_rows, (SELECT drawn.centres, drawn.probe, lefts, rights FROM {} LIMIT 1)))',
    _iv_commas([format('left{} * right{} AS s{}', i // n_right + 1, i % n_right + 1, i + 1)
                FOR i IN range(n_left * n_right)]),
    _iv_commas(
        [format('list_dot_product(x, lefts[{0}]) AS left{0}', i) FOR i IN _iv_to(n_left)] ||
        [format('list_dot_product(x, rights[{0}]) * {1} AS right{0}', i, weight)
         FOR i IN _iv_to(n_right)]),
    _iv_commas([format('x{0} - centres[{0}]', i) FOR i IN _iv_to(width)]),
    plan);

-- The SQL for the sum of the outer products of `n` scores, row by row.
CREATE OR REPLACE TEMP MACRO _iv_by_row_sql(scores, n, is_diagonal) AS format(
    'SELECT {} AS sums, count(*) AS n_rows, sum(checksum) AS checksum,
         []::BIGINT[] AS cluster_counts
     FROM ({})', _iv_sums_sql(n, '', is_diagonal), scores);

-- What to group by for a key. Text is told apart by its bytes too, so no collation merges two keys.
CREATE OR REPLACE TEMP MACRO _iv_exact_key_sql(key) AS format(
    '{0}, if(starts_with(typeof({0}), ''VARCHAR''), encode(CAST({0} AS VARCHAR)), NULL)', key);

-- The same of their totals by cluster. With two keys it is S1 + S2 - S12.
CREATE OR REPLACE TEMP MACRO _iv_by_cluster_sql(scores, n, is_diagonal, is_two_way) AS format(
    'SELECT {} AS sums, sum(n_rows) FILTER (way = 1) AS n_rows,
         sum(checksum) FILTER (way = 1) AS checksum,
         [count_if(way = 1), nullif(count_if(way = 2), 0)]::BIGINT[] AS cluster_counts
     FROM (SELECT {} AS way, count(*) AS n_rows, sum(checksum) AS checksum, {}
           FROM ({}) GROUP BY {})',
    _iv_sums_sql(n, if(is_two_way, 'if(way = 0, -1, 1) * ', ''), is_diagonal),
    if(is_two_way, 'grouping(key1, key2)', '1'),
    _iv_commas([format('sum(s{0}) AS s{0}', i) FOR i IN _iv_to(n)]),
    scores,
    format(if(is_two_way, 'GROUPING SETS (({0}), ({1}), ({0}, {1}))', '{0}'),
        _iv_exact_key_sql('key1'), _iv_exact_key_sql('key2')));

-- A later scan, which does not happen if the table `plan` is empty. Its row has `lefts` and
-- `rights`: at most `n_left` and `n_right` combinations of the centred columns. The result is the
-- sum of the scores' outer `products`, or only its diagonal. `method` weights and groups the rows:
--     'counts'   as if each were repeated w times
--     'robust'   the same if the weights count rows, and otherwise times w
--     'cluster'  times w, and added up by cluster first
-- It fails unless the rows give the sum of squares that the first scan foretold for `probe`.
CREATE OR REPLACE TEMP MACRO _iv_scan(model_argument, plan, method, n_left, n_right, is_diagonal)
AS TABLE
    WITH _iv_sums AS (FROM query(invoke(lambda m, how, n_l, n_r: invoke(
        lambda scores_sql: if(how = 'cluster',
            _iv_by_cluster_sql(scores_sql, n_l * n_r, is_diagonal, len(m['keys']) = 2),
            _iv_by_row_sql(scores_sql, n_l * n_r, is_diagonal)),
        _iv_scores_sql(plan, _iv_width(m), n_l, n_r,
            if(how = 'counts' OR how = 'robust' AND m['weights_count_rows'], 'sqrt(w)', 'w'))
    ), model_argument, method, greatest(n_left, 1), greatest(n_right, 1))))
    SELECT list_min(cluster_counts) AS clusters, invoke(
        lambda kept: _iv_symmetric(sums, kept),
        invoke(lambda stride: flatten([[(i - 1) * stride + j FOR j IN _iv_to(len(rights))]
                                       FOR i IN _iv_to(len(lefts))]), n_right)) AS products
    FROM query_table(plan), _iv_sums
    WHERE CASE
        WHEN n_rows IS DISTINCT FROM drawn.n_rows OR abs(checksum - drawn.checksum) > drawn.slack
            THEN error('The source gave different rows when it was read again, as a view with '
                || 'random() or a sample does. Store its rows in a table first.')
        WHEN list_min(cluster_counts) = 1 THEN error(format(
            '''{}'' has one cluster in the estimation sample. Use another column, or '
            || 'vcov := ''robust''.', model.keys[list_position(cluster_counts, 1)]))
        ELSE _iv_warn_if(list_min(cluster_counts) < 10, format(
            'There are only {} clusters. Standard errors from fewer than 10 are unreliable.',
            list_min(cluster_counts))) END;


-- 5. From rows to a small problem -----------------------------------------------------------------
-- Each step takes a table of one row, and adds columns to it.

-- Draws the sample. `sizes` are the lengths of the columns as stored, which bound their rounding.
CREATE OR REPLACE TEMP MACRO _iv_draw(model_argument) AS TABLE
    WITH _iv_start AS MATERIALIZED (FROM _iv_pilot(model_argument)
    ), _iv_first AS (
        SELECT *, _iv_symmetric(sums, _iv_to(len(sums))) AS gram,
            [sqrt(s[1]) + abs(centres[i]) * sqrt(abs(total_weight)) FOR s, i IN sums] AS sizes,
            -- Unrelated irrational weights, so that columns which sum to zero do not cancel.
            [(1.5 + sin(i * i)) / if(s[1] > 0, sqrt(s[1]), 1) FOR s, i IN sums] AS probe
        FROM _iv_start, _iv_cross_products(model_argument, '_iv_start')
    ), _iv_ranged AS (
        SELECT *, [name FOR name, i IN [model.weights] || model.columns
            IF if(i = 1, NOT total_weight / n_rows BETWEEN 1e-50 AND 1e50,
                  sizes[i] + magnitudes[i] > 0 AND NOT sizes[i] / sizes[1] BETWEEN 1e-60 AND 1e60)
        ] AS extreme
        FROM _iv_first
    )
    SELECT model, gram, sizes, {
        centres: centres, n_rows: n_rows, total_weight: total_weight, probe: probe,
        checksum: list_dot_product(probe, _iv_apply(gram, probe)),
        slack: (1e4 + n_rows) * 1e-15 * len(gram) ** 2
    } AS drawn,
        -- Importance weights that sum to a whole number must not lose one to rounding.
        if(model.weights_count_rows, floor(total_weight + if(
            model.weight_type = 'importance', least(1e-11 * total_weight, 0.5), 0))::BIGINT,
            n_rows) AS nobs
    FROM _iv_ranged
    WHERE CASE
        WHEN n_rows = 0 THEN error(format(
            'No rows are left: ''{}'' is empty, or each row has a missing value in one of {}{}.',
            model.source, _iv_listing(model.columns || model.keys),
            if(model.weights IS NULL, '', ', or a weight that is missing or zero')))
        WHEN n_negative > 0 THEN error(format(
            'The weight ''{}'' is negative in {} of the rows. Correct them or filter them out.',
            model.weights, n_negative))
        WHEN n_fractional > 0 AND model.weight_type = 'frequency' THEN error(format(
            'The frequency weight ''{}'' is not a whole number in {} of the rows. For weights that '
            || 'are not counts, use weight_type := ''analytic'', ''probability'' or '
            || '''importance''.', model.weights, n_fractional))
        WHEN len(extreme) > 0 THEN error(format(
            'The values of {} are too large or too small to multiply. Rescale them.',
            _iv_listing(extreme)))
        ELSE true END;

-- Finds vectors that are orthonormal over the sample, in column order. `basis` gives each vector in
-- terms of the centred columns, `coordinates` gives each column in terms of the vectors, and
-- `pivots` are the columns that add a vector.
--
-- Cross products resolve only half the digits that the rows do. So while they are ill-conditioned,
-- each column is replaced by its residual on the earlier ones and the rows are scanned again. A
-- column is collinear only when that residual is below `rounding`: about 100 roundings of the data.
CREATE OR REPLACE TEMP MACRO _iv_basis(model_argument) AS TABLE
    WITH RECURSIVE _iv_drawn AS MATERIALIZED (FROM _iv_draw(model_argument)
    ), _iv_search AS (
        SELECT 1 AS scans, gram, _iv_identity(len(gram)) AS basis,
            [[if(j = 1, drawn.centres[i], 0) + (i = j)::DOUBLE FOR j IN _iv_to(len(gram))]
             FOR i IN _iv_to(len(gram))] AS coordinates,
            NULL::BIGINT[] AS pivots, NULL::DOUBLE[] AS rounding, false AS is_settled
        FROM _iv_drawn
        UNION ALL (
            WITH _iv_open AS MATERIALIZED (
                SELECT s.*, model, drawn, sizes FROM _iv_search s, _iv_drawn WHERE NOT is_settled
            ), _iv_unscanned AS (
                SELECT model, drawn, basis AS lefts, [list_resize([1e0], len(basis), 0)] AS rights
                FROM _iv_open
                WHERE CASE WHEN gram IS NOT NULL THEN false WHEN scans <= 12 THEN true ELSE error(
                    'The columns are too nearly collinear to tell apart. Remove the nearly '
                    || 'redundant ones, or centre a variable before taking its powers.') END
            ), _iv_scanned AS (
                SELECT scans, basis, coordinates, coalesce(gram, products) AS gram, [
                    if(i = 1 AND NOT model.intercept, 'infinity'::DOUBLE,
                       (2e-14 * list_dot_product([abs(x) FOR x IN v], sizes)) ** 2)
                    FOR v, i IN basis
                ] AS floors
                FROM _iv_open LEFT JOIN _iv_scan(
                    model_argument, '_iv_unscanned', 'counts', _iv_width(model_argument), 1, false
                ) ON true
            ), _iv_factored AS (
                SELECT *, _iv_cholesky(gram, floors) AS factors FROM _iv_scanned
            ), _iv_swept AS MATERIALIZED (
                SELECT scans + 1 AS scans, NULL::DOUBLE[][] AS next_gram,
                    _iv_product([[x * if(f.scale > 0, f.scale, 1) FOR x IN f.residual]
                                 FOR f IN factors], basis) AS next_basis,
                    invoke(lambda triangle: _iv_product(coordinates, triangle), [list_resize(
                        list_append(f.loadings, if(f.scale > 0, sqrt(f.variance), 1)), len(gram), 0
                    ) FOR f IN factors]) AS next_coordinates,
                    [i FOR f, i IN factors IF f.scale > 0] AS pivots,
                    [sqrt(x) FOR x IN floors] AS rounding,
                    -- A variance inflation of 1e4 costs four digits, which is harmless.
                    list_bool_and([
                        if(f.scale > 0, f.variance * 1e4 >= f.growth,
                           greatest(f.variance, 0) + 1e-12 * f.growth <= floors[i])
                        FOR f, i IN factors
                    ]) AS is_settled
                FROM _iv_factored
            )
            FROM _iv_swept
            -- DuckDB gives the next step's scan one thread unless the step starts from many rows.
            UNION ALL BY NAME
            SELECT NULL AS is_settled FROM _iv_swept, range(65536) WHERE NOT _iv_swept.is_settled
        )
    )
    SELECT model, drawn, nobs, pivots, rounding, list_select(basis, pivots) AS basis,
        [list_select(c, pivots) FOR c IN coordinates] AS coordinates
    FROM _iv_drawn, _iv_search WHERE is_settled;

-- The residual of the estimator that has this influence.
CREATE OR REPLACE TEMP MACRO _iv_residual_of(influence, regressors, outcome) AS
    _iv_less(outcome, _iv_apply(influence, outcome[:len(influence[1])]), regressors);

-- The model in that basis, and its 2SLS fit. From here on a variable is a vector of coordinates,
-- and least squares on those is least squares on the rows. The first `k1` basis vectors are the
-- exogenous regressors, and the first `l` all the instruments.
--
-- `regressors` are the `k` regressors made orthonormal, and `root` takes their coefficients back
-- to the user's. y is their combination `ols`, plus `outcome`. `explained` spans their fitted
-- values. An estimator is an `influence`, which takes the outcome to a shift away from OLS.
CREATE OR REPLACE TEMP MACRO _iv_problem(model_argument) AS TABLE
    WITH _iv_roles AS (
        SELECT *, ['Intercept'] || model.columns AS names,
            len([j FOR j IN pivots IF j <= 1 + model.n_exog]) AS k1,
            len([j FOR j IN pivots IF j <= 1 + model.n_exog + model.n_instruments]) AS l,
            [j FOR j IN pivots IF j <= 1 + model.n_exog]
                || range(len(coordinates) - model.n_endog, len(coordinates) + 1) AS candidates
        FROM _iv_basis(model_argument)
    ), _iv_rotated AS (
        SELECT *, invoke(
            lambda limits: _iv_orthonormal(list_select(coordinates, candidates), limits),
            [if(list_contains(pivots, j), 0, rounding[j]) FOR j IN candidates]) AS directions
        FROM _iv_roles
    ), _iv_independent AS (
        SELECT *, [candidates[i] FOR v, i IN directions[:-2] IF _iv_squares(v) > 0] AS terms,
            [v FOR v IN directions[:-2] IF _iv_squares(v) > 0] AS regressors,
            _iv_times(directions[-1], list_dot_product(directions[-1], coordinates[-1])) AS outcome
        FROM _iv_rotated
    ), _iv_projected AS (
        SELECT *, len(terms) AS k, [v[:l] FOR v IN regressors] AS fitted,
            list_select(names, terms[k1 + 1:]) AS endogenous,
            [name FOR name, j IN names[:-2] IF j > 1 AND NOT list_contains(
                [lower(used) FOR used IN list_select(names, terms || pivots[:l])], lower(name)
            )] AS omitted
        FROM _iv_independent
    ), _iv_spanned AS (
        SELECT *, _iv_span(fitted, 1e-10) AS explained FROM _iv_projected
    ), _iv_identified AS MATERIALIZED (
        FROM _iv_spanned
        WHERE CASE
            WHEN nobs <= greatest(k, l) THEN error(format(
                'There are too few rows: {} for {} regressors and instruments. The observations '
                || 'must outnumber them.', nobs, model.intercept::INTEGER + model.n_exog
                    + greatest(model.n_instruments, model.n_endog)))
            WHEN k = 0 THEN error(format(
                'No regressor is left: {} is zero throughout.', _iv_listing(omitted)))
            WHEN l < k THEN error(format(
                'The model is not identified. There are too few instruments: {} for {}{}. Add an '
                || 'instrument, or treat a regressor as exogenous.',
                l - k1, _iv_listing(endogenous),
                if(len(omitted) = 0, '',
                   ', after omitting ' || _iv_listing(omitted) || ' as collinear')))
            WHEN len(explained) < k THEN error(format(
                'The model is not identified: given the other regressors, the instruments are '
                || 'exactly uncorrelated with {}{}. Add a relevant instrument.',
                if(k - k1 > 1, 'some combination of ', ''), _iv_listing(endogenous)))
            ELSE _iv_warn_if(len(omitted) > 0,
                'Omitted because of collinearity: ' || _iv_listing(omitted) || '.') END
    ), _iv_solved AS (
        SELECT *, _iv_solve(_iv_cross(explained, fitted), explained) AS influence
        FROM _iv_identified
    )
    SELECT model, drawn, nobs, k, k1, l, list_select(names, terms) AS names, basis,
        list_select(coordinates, terms) AS variables, regressors, explained, outcome, influence,
        _iv_squares(outcome) = 0 AS is_perfect,
        _iv_apply(regressors, coordinates[-1]) AS ols,
        _iv_solve(_iv_cross(regressors, list_select(coordinates, terms)), _iv_identity(k))
            AS root,
        _iv_residual_of(influence, regressors, outcome) AS residual
    FROM _iv_solved;

-- Adds the `covariance` of the sums of `lefts` times `rights`, which are vectors in the row of
-- `plan`, and the number of `clusters`. It has no finite-sample factor. The arguments are those of
-- _iv_scan, and the method 'unadjusted' needs no scan.
CREATE OR REPLACE TEMP MACRO _iv_covariance(
    model_argument, plan, method, n_left, n_right, is_diagonal
) AS TABLE
    WITH _iv_asked AS MATERIALIZED (FROM query_table(plan)
    ), _iv_sides AS MATERIALIZED (
        SELECT model, drawn, [
            _iv_product([list_resize(v, len(basis), 0) FOR v IN side], basis)
            FOR side IN [lefts, rights]
        ] AS sides
        FROM _iv_asked WHERE method <> 'unadjusted'
    ), _iv_plan AS (SELECT model, drawn, sides[1] AS lefts, sides[2] AS rights FROM _iv_sides)
    SELECT * EXCLUDE (products, lefts, rights), CASE
        WHEN method = 'unadjusted' THEN invoke(lambda outer_rights: flatten([
            [flatten([[x * y / nobs FOR y IN b] FOR x IN a]) FOR b IN outer_rights]
            FOR a IN _iv_cross(lefts, lefts)
        ]), _iv_cross(rights, rights))
        WHEN method = 'counts' AND NOT model.weights_count_rows
            THEN [[x * drawn.total_weight / nobs FOR x IN v] FOR v IN products]
        ELSE products END AS covariance
    FROM _iv_asked
    LEFT JOIN _iv_scan(model_argument, '_iv_plan', method, n_left, n_right, is_diagonal) ON true;


-- 6. Estimates ------------------------------------------------------------------------------------

-- Adds the coefficients' `variances`. Each sums the squares of a row's influence on the coefficient
-- times its residual, so the covariances among the coefficients are never formed.
CREATE OR REPLACE TEMP MACRO _iv_variances(model_argument, fit, method) AS TABLE
    WITH _iv_influences AS (
        SELECT *, _iv_product(root, influence) AS lefts, [residual] AS rights FROM query_table(fit)
    )
    SELECT * EXCLUDE (covariance), [v[j] FOR v, j IN covariance] AS variances
    FROM _iv_covariance(model_argument, '_iv_influences', method,
        1 + model_argument['n_exog'] + model_argument['n_endog'], 1, true);

-- Adds the `covariance` of the first `n_moments` moments. These are the residual times `rotated`:
-- the instruments, turned so that those which 2SLS cannot set to zero come first, and the controls
-- last. `surplus` makes the first kind uncorrelated and of variance 1. Only the excluded
-- instruments' block is inverted, so the covariance may be singular through the controls.
CREATE OR REPLACE TEMP MACRO _iv_weighting(model_argument, fit, method, n_moments, purpose) AS TABLE
    WITH _iv_turned AS (
        SELECT *, list_reverse(_iv_span(explained || _iv_identity(l), 1e-9)) AS rotated
        FROM query_table(fit)
    ), _iv_moments AS (
        SELECT *, rotated[:n_moments] AS lefts, [residual] AS rights FROM _iv_turned
    ), _iv_excluded AS (
        SELECT *, [v[:l - k1] FOR v IN covariance[:l - k1]] AS block,
            _iv_squares(residual) / nobs AS typical
        FROM _iv_covariance(model_argument, '_iv_moments', method, n_moments, 1, false)
    ), _iv_inverted AS (SELECT *, _iv_whitener(block, typical) AS whitener FROM _iv_excluded)
    SELECT * EXCLUDE (block, typical, whitener),
        [list_resize(v, l, 0) FOR v IN if(is_perfect, [], whitener[:l - k])] AS surplus
    FROM _iv_inverted
    WHERE CASE
        WHEN is_perfect THEN true
        WHEN clusters <= l - k1 THEN error(format(
            '{} has no weight matrix: there are only {} clusters for {} excluded instruments, and '
            || 'more clusters than that are needed.', purpose, clusters, l - k1))
        WHEN whitener IS NULL THEN error(format(
            '{} has no weight matrix: the covariance of the excluded instruments'' moments is not '
            || 'positive definite, as when an instrument is a dummy for one row or one cluster.',
            purpose))
        ELSE true END;

-- Two-step GMM. Its influence is that of 2SLS, less what the surplus moments predict of it. Without
-- `sandwich`, the variances come from the weight matrix alone.
CREATE OR REPLACE TEMP MACRO _iv_gmm(model_argument, sandwich) AS TABLE
    WITH _iv_posed AS (FROM _iv_problem(model_argument)
    ), _iv_weighted AS (
        SELECT *, [
            _iv_less(h, _iv_apply(surplus, _iv_apply(covariance, h)), surplus)
            FOR h IN _iv_cross(influence, rotated)
        ] AS efficient,
            -- This is positive definite if the covariance is semidefinite but for rounding.
            invoke(lambda ridge: [[x + if(i = j, ridge, 0) FOR x, j IN v] FOR v, i IN covariance],
                   1e-10 * list_max(flatten(covariance))) AS ridged
        FROM _iv_weighting(model_argument, '_iv_posed', model_argument['vcov'],
            1 + model_argument['n_exog'] + model_argument['n_instruments'], 'GMM')
    ), _iv_reweighted AS (
        SELECT * EXCLUDE (covariance, clusters)
                REPLACE (_iv_product(efficient, rotated) AS influence),
            [list_dot_product(h, _iv_apply(covariance, h)) FOR h IN _iv_product(root, efficient)]
                AS efficient_variances,
            clusters AS weighting_clusters
        FROM _iv_weighted
        WHERE CASE
            WHEN len(model.keys) < 2 OR is_perfect THEN true
            WHEN _iv_whitener(ridged, 0) IS NOT NULL THEN true
            ELSE error('GMM has no weight matrix: the two-way clustered covariance of the moments '
                || 'is not positive semidefinite. Use iv_tsls, or cluster by one column.') END
    ), _iv_second_step AS (
        SELECT * REPLACE (_iv_residual_of(influence, regressors, outcome) AS residual)
        FROM _iv_reweighted
    )
    SELECT * REPLACE (
        if(sandwich, variances, efficient_variances) AS variances, weighting_clusters AS clusters)
    FROM _iv_variances(model_argument, '_iv_second_step',
        if(sandwich, model_argument['vcov'], 'unadjusted'));

-- The table of coefficients, with t tests if `small` and z tests if not.
CREATE OR REPLACE TEMP MACRO _iv_tidy(fit, small, level) AS TABLE
    WITH _iv_inference AS (
        SELECT *, if(small, _iv_df_resid(nobs, k, clusters), NULL) AS df,
            if(small, _iv_small_factor(nobs, k, clusters), 1) AS factor
        FROM query_table(fit)
        WHERE CASE
            WHEN NOT coalesce(level > 0 AND level < 1, false)
                THEN error('level := takes a number between 0 and 1. For 95%, give 0.95.')
            WHEN len(model.keys) = 2 AND list_min(variances) < 0 THEN error(format(
                'Two-way clustering gave a negative variance for {}. Cluster by one column.',
                _iv_listing([names[j] FOR v, j IN variances IF v < 0])))
            ELSE true END
    ), _iv_lists AS MATERIALIZED (
        SELECT names, df, _iv_critical_value(level::DOUBLE, df) AS critical,
            _iv_apply(root, [ols[j] + shift FOR shift, j IN _iv_apply(influence, outcome[:l])])
                AS estimates,
            -- A variance that is truly zero can round to just below it.
            [sqrt(factor * greatest(v, 0)) FOR v IN variances] AS errors
        FROM _iv_inference
    ), _iv_terms AS (
        SELECT names[j] AS term, estimates[j] AS estimate, errors[j] AS std_error,
            estimate / nullif(std_error, 0) AS statistic, df, critical, j
        FROM (SELECT *, unnest(_iv_to(len(names))) AS j FROM _iv_lists)
    )
    SELECT term, estimate, std_error, statistic,
        _iv_p_value(statistic * statistic, 1, df) AS p_value,
        estimate - critical * std_error AS conf_low, estimate + critical * std_error AS conf_high
    FROM _iv_terms ORDER BY j ASC;

-- The table for 2SLS, which is OLS when no regressor is endogenous.
CREATE OR REPLACE TEMP MACRO _iv_two_stage_table(model_argument, small, level) AS TABLE
    WITH _iv_rows AS NOT MATERIALIZED (FROM _iv_sample(model_argument)),
        _iv_posed AS (FROM _iv_problem(model_argument)),
        _iv_fit AS (FROM _iv_variances(model_argument, '_iv_posed', model_argument['vcov']))
    FROM _iv_tidy('_iv_fit', small, level);

-- The table for GMM.
CREATE OR REPLACE TEMP MACRO _iv_gmm_table(model_argument, sandwich, small, level) AS TABLE
    WITH _iv_rows AS NOT MATERIALIZED (FROM _iv_sample(model_argument)),
        _iv_fit AS (FROM _iv_gmm(model_argument, sandwich))
    FROM _iv_tidy('_iv_fit', small, level);


-- 7. Diagnostics ----------------------------------------------------------------------------------

-- The problem, if the diagnostic `caller` applies to it.
CREATE OR REPLACE TEMP MACRO _iv_testable(model_argument, caller, tests_residual, force_weights)
AS TABLE
    FROM _iv_problem(model_argument)
    WHERE CASE
        WHEN k = k1 THEN error(caller || ' needs an endogenous regressor, and this model has none.')
        WHEN NOT tests_residual THEN true
        WHEN is_perfect THEN error(caller || ' does not apply: the fit is perfect.')
        WHEN model.weights IS NULL OR model.weight_type = 'frequency' OR force_weights THEN true
        ELSE error(format(
            'After {} weights, {} may not have its stated distribution. Give force_weights := true '
            || 'to compute it anyway.', model.weight_type, caller)) END;

-- What the instruments leave of each orthonormal endogenous regressor.
CREATE OR REPLACE TEMP MACRO _iv_first_stage_residuals(regressors, k1, l) AS
    [[if(i > l, x, 0e0) FOR x, i IN v] FOR v IN regressors[k1 + 1:]];

-- The table of the `tests` in the row of `findings`.
CREATE OR REPLACE TEMP MACRO _iv_tests(findings) AS TABLE
    SELECT test, statistic, df, df_denom,
        _iv_p_value(if(df_denom IS NULL, statistic / df, statistic), df, df_denom) AS p_value
    FROM (
        SELECT unnest(tests, recursive := true), unnest(_iv_to(len(tests))) AS j
        FROM query_table(findings)
    ) ORDER BY j ASC;

-- Hansen's J: the squared length of the surplus moments. Unadjusted, it is Sargan's statistic.
CREATE OR REPLACE TEMP MACRO _iv_j(model_argument, fit, method) AS TABLE
    SELECT _iv_squares(_iv_apply(surplus, _iv_apply(rotated, residual[:l]))) AS j
    FROM _iv_weighting(model_argument, fit, method, model_argument['n_instruments'], 'Hansen''s J');

-- The tests of overidentifying restrictions. The robust score test is J, except that Stata weights
-- its regression too, which matters for weights that do not count rows.
CREATE OR REPLACE TEMP MACRO _iv_overid_table(model_argument, force_weights) AS TABLE
    WITH _iv_rows AS NOT MATERIALIZED (FROM _iv_sample(model_argument)
    ), _iv_posed AS MATERIALIZED (
        FROM _iv_testable(model_argument, 'iv_overid', true, force_weights)
        WHERE CASE WHEN l > k THEN true ELSE error(
            'iv_overid needs more instruments than endogenous regressors, and this model is '
            || 'exactly identified. Add an instrument; iv_first_stage tests their strength.') END
    ), _iv_reweighted AS (
        FROM _iv_posed
        WHERE model.vcov = 'robust' AND model.weights IS NOT NULL AND NOT model.weights_count_rows
    ), _iv_findings AS (
        SELECT CASE model.vcov
            WHEN 'unadjusted' THEN [
                _iv_chi_squared_test('sargan', own.j, l - k),
                _iv_chi_squared_test('basmann',
                    (nobs - l) * _iv_squares(residual[:l]) / _iv_squares(residual[l + 1:]), l - k)]
            WHEN 'robust' THEN [
                _iv_chi_squared_test('score', coalesce(reweighted.j, own.j), l - k),
                _iv_chi_squared_test('hansen_j', own.j, l - k)]
            ELSE [_iv_chi_squared_test('hansen_j', own.j, l - k)] END AS tests
        FROM _iv_posed, _iv_j(model_argument, '_iv_posed', model_argument['vcov']) own
        LEFT JOIN _iv_j(model_argument, '_iv_reweighted', 'counts') reweighted ON true
    )
    FROM _iv_tests('_iv_findings');

-- The Wald statistic that `beyond` explains none of `outcome`, with the covariance from `errors`.
CREATE OR REPLACE TEMP MACRO _iv_added_wald(model_argument, regression, method) AS TABLE
    WITH _iv_moments AS (
        SELECT *, beyond AS lefts, [errors] AS rights FROM query_table(regression)
    ), _iv_tested AS (
        SELECT df, clusters, _iv_wald(
            _iv_apply(beyond, outcome), covariance, _iv_squares(errors) / nobs, clusters) AS wald
        FROM _iv_covariance(
            model_argument, '_iv_moments', method, model_argument['n_endog'], 1, false)
    )
    SELECT wald, clusters FROM _iv_tested
    WHERE CASE
        WHEN wald IS NOT NULL THEN true
        WHEN clusters <= df THEN error(format(
            'iv_endogeneity needs more than {} clusters, and there are only {}.', df, clusters))
        ELSE error('iv_endogeneity cannot be computed: the covariance of its moments is not '
            || 'positive definite, as when an instrument is a dummy for one row or cluster.') END;

-- The tests of endogeneity. `beyond` spans what the first-stage residuals add to the regressors,
-- and each test asks whether that explains y. Durbin's and the score test take the errors from OLS;
-- Wu-Hausman and the regression test take them from the regression that includes it.
CREATE OR REPLACE TEMP MACRO _iv_endogeneity_table(model_argument, force_weights) AS TABLE
    WITH _iv_rows AS NOT MATERIALIZED (FROM _iv_sample(model_argument)
    ), _iv_added AS (
        SELECT *, _iv_span(
            regressors || _iv_span(_iv_first_stage_residuals(regressors, k1, l), 1e-9), 0
        )[k + 1:] AS beyond
        FROM _iv_testable(model_argument, 'iv_endogeneity', true, force_weights)
    ), _iv_augmented AS MATERIALIZED (
        FROM (SELECT *, len(beyond) AS df, _iv_residual(outcome, beyond) AS errors FROM _iv_added)
        WHERE CASE
            WHEN df = 0 THEN error(format(
                'The instruments explain {} perfectly, so there is no endogeneity to test. '
                || 'Use iv_ols.', _iv_listing(names[k1 + 1:])))
            WHEN nobs <= k + df OR _iv_squares(errors) < 1e-13 * _iv_squares(outcome)
                THEN error('iv_endogeneity does not apply: with the first-stage residuals added, '
                    || 'the regression fits perfectly. It needs more rows.')
            ELSE true END
    ), _iv_restricted AS (
        SELECT * REPLACE (outcome AS errors) FROM _iv_augmented WHERE model.vcov <> 'cluster'
    ), _iv_findings AS (
        SELECT [t FOR t IN [
            _iv_chi_squared_test(if(model.vcov = 'unadjusted', 'durbin', 'score'), score.wald, df),
            _iv_f_test(if(model.vcov = 'unadjusted', 'wu_hausman', 'regression'),
                       regression.wald, df, nobs, k + df, regression.clusters)
        ] IF t.statistic IS NOT NULL] AS tests
        FROM _iv_augmented,
            _iv_added_wald(model_argument, '_iv_augmented', model_argument['vcov']) regression
        LEFT JOIN _iv_added_wald(model_argument, '_iv_restricted',
            if(model_argument['vcov'] = 'robust', 'counts', 'unadjusted')) score ON true
    )
    FROM _iv_tests('_iv_findings');

-- The first stage. One scan gives the joint covariance of all the slopes on the excluded
-- instruments. Each regressor is tested in two `directions`, which combine the orthonormal
-- endogenous regressors: itself, and itself less the others by 2SLS (Sanderson and Windmeijer).
CREATE OR REPLACE TEMP MACRO _iv_first_stage_table(model_argument) AS TABLE
    WITH _iv_rows AS NOT MATERIALIZED (FROM _iv_sample(model_argument)
    ), _iv_reduced AS (
        SELECT *, [v[k1 + 1:l] FOR v IN regressors[k1 + 1:]] AS slopes,
            _iv_first_stage_residuals(regressors, k1, l) AS residuals
        FROM _iv_testable(model_argument, 'iv_first_stage', false, false)
    ), _iv_moments AS (
        SELECT *, _iv_identity(l)[k1 + 1:] AS lefts, residuals AS rights FROM _iv_reduced
    ), _iv_each AS (
        SELECT *, unnest(range(k1 + 1, k + 1)) AS j
        FROM _iv_covariance(model_argument, '_iv_moments', model_argument['vcov'],
            model_argument['n_instruments'], model_argument['n_endog'], false)
    ), _iv_fitted AS (
        SELECT *, model.intercept::INTEGER AS constants, variables[j] AS own,
            _iv_product([root[j]], influence)[1] AS own_influence
        FROM _iv_each
    ), _iv_directed AS (
        SELECT *, [_iv_times(v, 1 / sqrt(_iv_squares(v))) FOR v IN [
            _iv_apply(regressors[k1 + 1:], own), _iv_apply(influence[k1 + 1:], own_influence)
        ]] AS directions
        FROM _iv_fitted
    ), _iv_contracted AS (
        SELECT *, _iv_product(directions, slopes) AS sums,
            [_iv_squares(v) FOR v IN _iv_product(directions, residuals)] AS unexplained,
            [_iv_sandwich(picks, covariance) FOR picks IN [
                [flatten([[x * y FOR y IN d] FOR x IN axis]) FOR axis IN _iv_identity(l - k1)]
                FOR d IN directions
            ]] AS covariances
        FROM _iv_directed
    ), _iv_measured AS MATERIALIZED (
        SELECT j, names[j] AS term, nobs, k, k1, l, constants, clusters,
            _iv_squares(own[constants + 1:l]) / _iv_squares(own[constants + 1:]) AS r2,
            _iv_squares(own[k1 + 1:l]) / _iv_squares(own[k1 + 1:]) AS partial_r2,
            _iv_squares(root[j]) / _iv_squares(own_influence) AS shea_r2,
            [CASE WHEN unexplained[i] >= 1e-18
                THEN _iv_wald(sums[i], s, unexplained[i] / nobs, clusters) END
             FOR s, i IN covariances] AS walds
        FROM _iv_contracted
    ), _iv_tested AS (
        SELECT *, CASE WHEN walds[1] IS NOT NULL
            THEN _iv_f_test('f', walds[1], l - k1, nobs, l, clusters) END AS t
        FROM _iv_measured
    )
    SELECT term, r2, 1 - (1 - r2) * (nobs - constants) / (nobs - l) AS adj_r2, partial_r2,
        t.statistic AS f, t.df AS df, t.df_denom AS df_denom,
        _iv_p_value(t.statistic, t.df, t.df_denom) AS p_value,
        shea_r2, 1 - (1 - shea_r2) * (nobs - 1) / (nobs - l) AS shea_adj_r2,
        _iv_f_test('sw_f', walds[2], l - k + 1, nobs, l, clusters).statistic AS sw_f
    FROM _iv_tested ORDER BY j ASC;


-- 8. The macros to call ---------------------------------------------------------------------------
--
--     source        the name of a table, view or CTE, or the path of a file
--     dependent     the outcome's column
--     exog          the exogenous regressors: a list of columns, or one
--     endog         the endogenous regressors
--     instruments   the excluded instruments
--     vcov          'unadjusted' or 'robust'
--     cluster       one or two columns to cluster by, in place of vcov
--     weights       a column of weights
--     weight_type   'analytic', 'frequency', 'probability' (makes vcov robust) or 'importance'
--     small         finite-sample factors, with t tests. As in Stata, no diagnostic depends on it
--     intercept     false leaves it out
--     level         of the confidence intervals

-- Least squares, as Stata's regress. `small` is on by default.
CREATE OR REPLACE TEMP MACRO iv_ols(
    source, dependent, exog := [],
    vcov := NULL, cluster := NULL, weights := NULL, weight_type := 'analytic',
    small := NULL, intercept := true, level := 0.95
) AS TABLE FROM _iv_two_stage_table(_iv_model(
    source, dependent, exog, [], [], vcov, cluster, weights, weight_type, intercept,
    'unadjusted'
), coalesce(small, true), level);

-- Two-stage least squares, as Stata's ivregress 2sls.
CREATE OR REPLACE TEMP MACRO iv_tsls(
    source, dependent, exog := [], endog := [], instruments := [],
    vcov := NULL, cluster := NULL, weights := NULL, weight_type := 'analytic',
    small := NULL, intercept := true, level := 0.95
) AS TABLE FROM _iv_two_stage_table(_iv_model(
    source, dependent, exog, endog, instruments, vcov, cluster, weights, weight_type, intercept,
    'unadjusted'
), coalesce(small, false), level);

-- Two-step GMM, robust by default. The standard errors are those of ivreg2's gmm2s, or with
-- `sandwich` those of Stata's ivregress gmm.
CREATE OR REPLACE TEMP MACRO iv_gmm(
    source, dependent, exog := [], endog := [], instruments := [],
    vcov := NULL, cluster := NULL, weights := NULL, weight_type := 'analytic',
    small := NULL, intercept := true, level := 0.95, sandwich := false
) AS TABLE FROM _iv_gmm_table(_iv_model(
    source, dependent, exog, endog, instruments, vcov, cluster, weights, weight_type, intercept,
    'robust'
), coalesce(sandwich, false), coalesce(small, false), level);

-- The strength of the instruments, as Stata's estat firststage, by endogenous regressor.
CREATE OR REPLACE TEMP MACRO iv_first_stage(
    source, dependent, exog := [], endog := [], instruments := [],
    vcov := NULL, cluster := NULL, weights := NULL, weight_type := 'analytic',
    small := NULL, intercept := true
) AS TABLE FROM _iv_first_stage_table(_iv_model(
    source, dependent, exog, endog, instruments, vcov, cluster, weights, weight_type, intercept,
    'unadjusted'
));

-- Tests that the instruments are valid, as Stata's estat overid after 2SLS. `force_weights` is
-- needed with any weights but frequencies.
CREATE OR REPLACE TEMP MACRO iv_overid(
    source, dependent, exog := [], endog := [], instruments := [],
    vcov := NULL, cluster := NULL, weights := NULL, weight_type := 'analytic',
    small := NULL, intercept := true, force_weights := false
) AS TABLE FROM _iv_overid_table(_iv_model(
    source, dependent, exog, endog, instruments, vcov, cluster, weights, weight_type, intercept,
    'unadjusted'
), force_weights);

-- Tests that the endogenous regressors are exogenous, as Stata's estat endogenous after 2SLS.
CREATE OR REPLACE TEMP MACRO iv_endogeneity(
    source, dependent, exog := [], endog := [], instruments := [],
    vcov := NULL, cluster := NULL, weights := NULL, weight_type := 'analytic',
    small := NULL, intercept := true, force_weights := false
) AS TABLE FROM _iv_endogeneity_table(_iv_model(
    source, dependent, exog, endog, instruments, vcov, cluster, weights, weight_type, intercept,
    'unadjusted'
), force_weights);
