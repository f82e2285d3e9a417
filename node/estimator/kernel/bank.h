/* Steps whose mode nobody reports, by a bank of one exact filter for each. bank.py explains it. */
#ifndef JF_MAX_BANK
#define JF_MAX_BANK 16 /* modes */
#endif
#define JF_NEVER ((jf_real)-1e30) /* the logarithm of 0 */

/* A filter of the bank: the factor, x_next, and the logarithm of its weight. */
#define JF_FILTER(n) (JF_FACTOR(n) + (n) + 1)
/* What a mode needs during a step: its prior, then x, e, the NIS and the details. */
#define JF_TRIAL(n, m, sensors) (JF_FILTER(n) + (n) + 2 * (m) + (sensors) + JF_TRIANGLE(n) + 4)

typedef struct {
    const jf_real *log_chances; /* [1 + last mode, mode] */
    jf_real *filters;           /* they hold while the footing is JF_BANKED */
    jf_real *trials;            /* they mean nothing between steps */
} jf_bank;

/* For x up to 0. With the next, it spares an export the maths library. */
JF_RARE jf_real jf_exp(jf_real x)
{
    const jf_real ln2 = (jf_real)0.6931471805599453;
    if (!(x > (sizeof x > 4 ? -700 : -85))) return 0;
    int halvings = (int)(-x / ln2 + (jf_real)0.5);
    jf_real sum = 1, half = (jf_real)0.5;
    x += (jf_real)halvings * ln2;
    for (int i = sizeof x > 4 ? 13 : 7; i; i--) sum = 1 + sum * (x / (jf_real)i);
    for (; halvings; halvings >>= 1, half *= half)
        if (halvings & 1) sum *= half;
    return sum;
}

JF_RARE jf_real jf_log(jf_real x)
{
    const jf_real steps[4] = {(jf_real)4294967296.0, 256, 4, 2}, doublings[4] = {32, 8, 2, 1};
    jf_real twos = 0, sum = 0;
    x = jf_min(jf_max(x, JF_TINY), JF_OVERFLOW);
    for (int i = 0; i < 4; i++) {
        while (x >= steps[i] * (jf_real)0.7) x /= steps[i], twos += doublings[i];
        while (x * steps[i] < (jf_real)1.4) x *= steps[i], twos -= doublings[i];
    }
    const jf_real z = (x - 1) / (x + 1);
    for (int i = sizeof x > 4 ? 21 : 9; i > 0; i -= 2) sum = 1 / (jf_real)i + sum * (z * z);
    return 2 * z * sum + twos * (jf_real)0.6931471805599453;
}

JF_INLINE jf_index jf_largest(jf_index count, const jf_real *values)
{
    jf_index best = 0;
    for (jf_index i = 1; i < count; i++) best = values[i] > values[best] ? i : best;
    return best;
}

/* Turn logarithms into shares that sum to 1, and return the logarithm of their sum. */
JF_RARE jf_real jf_shares(jf_index count, const jf_real *logs, JF_PLAIN jf_real *shares)
{
    const jf_real top = logs[jf_largest(count, logs)];
    jf_real total = 0;
    for (jf_index i = 0; i < count; i++) {
        shares[i] = logs[i] == top ? 1 : jf_exp(logs[i] - top);
        total += shares[i];
    }
    for (jf_index i = 0; i < count; i++) shares[i] /= total;
    return total == 1 ? top : top + jf_log(total);
}

/* The logarithm of the chance that `mode` is next, and the shares of the filters that lead to it. */
JF_RARE jf_real jf_ways(const jf_design *t, const jf_memory *s, const jf_bank *bank, jf_index mode,
                        jf_real *shares)
{
    const jf_index N = t->given_modes, size = JF_FILTER(t->n);
    jf_real weights[JF_MAX_BANK], logs[JF_MAX_BANK];
    if (s->footing != JF_BANKED)
        return bank->log_chances[(s->at.mode < 0 ? 0 : 1 + s->at.mode / t->phases) * N + mode];
    for (jf_index j = 0; j < N; j++) {
        weights[j] = bank->filters[j * size + size - 1];
        logs[j] = weights[j] + bank->log_chances[(1 + j) * N + mode];
    }
    const int possible = logs[jf_largest(N, logs)] > JF_NEVER / 2;
    const jf_real chance = jf_shares(N, possible ? logs : weights, shares);
    return possible ? chance : JF_NEVER;
}

/* The mean and the covariance of a mixture of the bank's filters. */
JF_RARE void jf_mix(const jf_design *t, const jf_bank *bank, const jf_real *shares, jf_real *work,
                    jf_real *factor, jf_real *x)
{
    const jf_index n = t->n, N = t->given_modes, height = JF_PADDED(n), size = JF_FILTER(n);
    const jf_real *centre = bank->filters + jf_largest(N, shares) * size + JF_FACTOR(n);
    jf_real d[JF_MAX_STATES + 1];
    jf_sum sum = {n + 1, height, work, d};
    jf_clear(n, x), jf_clear(JF_FACTOR(n), factor);
    for (jf_index j = 0; j < N; j++)
        for (jf_index a = 0; shares[j] > 0 && a < n; a++)
            x[a] += shares[j] * (bank->filters[j * size + JF_FACTOR(n) + a] - centre[a]);
    for (jf_index j = 0; j < N; j++) {
        const jf_real *own = bank->filters + j * size;
        if (!(shares[j] > 0)) continue;
        jf_clear((n + 1) * height, work);
        for (jf_index k = 0; k < n; k++) {
            jf_copy(k, work + k * height, own + k * height);
            work[k * height + k] = 1, d[k] = shares[j] * own[k * height + k];
            work[n * height + k] = own[JF_FACTOR(n) + k] - centre[k] - x[k];
        }
        d[n] = shares[j];
        jf_factorise(n, &sum, factor, height, factor);
    }
    jf_add(n, x, 1, centre);
}

/* Make one filter of the bank, whose last mode is the likeliest of these shares. */
JF_INLINE void jf_collapse(const jf_design *t, jf_memory *s, const jf_bank *bank,
                           const jf_real *shares)
{
    jf_mix(t, bank, shares, s->work, s->upper, s->x_next);
    s->at.mode = (int32_t)(jf_largest(t->given_modes, shares) * t->phases + s->at.mode % t->phases);
    s->footing = JF_EXACT;
}

/* One filter as a memory of its own, in which no gate objects. */
JF_INLINE void jf_view(const jf_design *t, const jf_memory *s, jf_real *filter, int32_t *sensed,
                       jf_memory *view)
{
    view->at.state = view->at.entry = -1, view->at.mode = s->at.mode, view->at.stay = 0;
    view->footing = JF_EXACT, view->ungated = 1, view->refused = 0, view->low = view->high = 1;
    view->upper = filter, view->x_next = filter + JF_FACTOR(t->n), view->sensed = sensed;
    view->u = s->u, view->ceiling = s->ceiling, view->lower = s->lower, view->work = s->work;
    for (jf_index k = 0; k < t->sensors * JF_SENSED; k++) ((JF_PLAIN int32_t *)sensed)[k] = 0;
}

/* Where a mode's trial has its results. */
JF_INLINE void jf_trial(const jf_design *t, const jf_bank *bank, jf_index mode, jf_result *out)
{
    const jf_index n = t->n;
    out->x = bank->trials + mode * JF_TRIAL(n, t->m, t->sensors) + JF_FILTER(n);
    out->x_next = bank->filters + mode * JF_FILTER(n) + JF_FACTOR(n);
    out->e = out->x + n, out->nis = out->e + t->m + t->sensors;
    out->variances = NULL, out->details = out->nis + 1;
}

/* The logarithm of a measurement's density, from its pivots. */
JF_RARE jf_real jf_density(jf_index m, const jf_real *pivots, jf_real nis)
{
    jf_real sum = jf_min(nis, -JF_NEVER / 4);
    for (jf_index i = 0; i < m; i++)
        if (pivots[i] > 0) sum += jf_log(pivots[i]) + (jf_real)1.8378770664093453;
    return -sum / 2;
}

/* Mark as JF_NEVER the modes that are out of the question, and return how many are left.
 *
 * Those remain that measure the most of y; of them, those that are possible; and of those, the ones
 * that miss the least. Every mode but a blind one misses as much of a step with nothing.
 */
JF_RARE int jf_candidates(const jf_design *t, const jf_memory *s, const jf_real *y, jf_real *priors,
                          unsigned *flags)
{
    int32_t ranks[JF_MAX_BANK], best = 0;
    int count = 0;
    for (jf_index j = 0; j < t->given_modes; j++) {
        const jf_index mode = jf_place(t, &s->at, j, y);
        int32_t covered = 0;
        for (jf_index i = 0; i < t->m; i++)
            covered += t->measured[mode * t->m + i] && jf_within(y[i], JF_HUGE);
        const int32_t missed = t->sensors ? 0 : covered ? t->counts[mode] - covered : !!t->counts[mode];
        ranks[j] = covered * 512 + (priors[j] > JF_NEVER / 2) * 256 + 255 - missed;
        best = ranks[j] > best ? ranks[j] : best;
    }
    if (!(best & 256)) *flags |= JF_IMPOSSIBLE;
    for (jf_index j = 0; j < t->given_modes; j++) {
        priors[j] = ranks[j] < best ? JF_NEVER : best & 256 ? priors[j] : 0;
        count += ranks[j] == best;
    }
    return count;
}

/* Each candidate's exact step from its prior, on `taken`.
 *
 * `logs` get their weights, unscaled. Each NIS counts from the `least`, so that none drowns them.
 */
JF_RARE unsigned jf_try(const jf_design *t, const jf_gate *gate, jf_memory *s, const jf_bank *bank,
                        const jf_real *priors, const jf_real *y, const jf_real *taken,
                        const jf_real *sd, JF_PLAIN jf_real *logs, jf_real *least)
{
    const jf_index n = t->n, m = t->m;
    int32_t sensed[JF_SENSED * JF_MAX_OUTPUTS];
    unsigned flags = 0;
    int first = 1;
    jf_result out;
    for (jf_index j = 0; j < t->given_modes; j++) {
        jf_real *filter = bank->filters + j * JF_FILTER(n);
        jf_memory view;
        if (priors[j] == JF_NEVER) continue;
        jf_copy(JF_FILTER(n), filter, bank->trials + j * JF_TRIAL(n, m, t->sensors));
        jf_view(t, s, filter, sensed, &view), jf_trial(t, bank, j, &out);
        flags |= jf_exact_step(t, gate, &view, jf_place(t, &s->at, j, y), taken, sd, &out);
        *least = first ? *out.nis : jf_min(*least, *out.nis), first = 0;
    }
    for (jf_index j = 0; j < t->given_modes; j++) {
        jf_trial(t, bank, j, &out);
        logs[j] = priors[j];
        if (priors[j] != JF_NEVER)
            logs[j] += jf_density(m, out.details + JF_TRIANGLE(n), *out.nis - *least);
    }
    return flags;
}

/* The mixture of the trials, with the spread between them, and its weights. */
JF_RARE void jf_blend(const jf_design *t, const jf_bank *bank, const jf_real *shares,
                      const jf_result *out)
{
    const jf_index n = t->n, N = t->given_modes;
    jf_real apart[JF_MAX_STATES];
    jf_result own, best;
    jf_trial(t, bank, jf_largest(N, shares), &best);
    jf_clear(n, out->x), jf_clear(n, out->x_next);
    if (out->variances) jf_clear(n, out->variances);
    if (out->details) jf_clear(JF_TRIANGLE(n), out->details);
    for (jf_index j = 0; j < N; j++) {
        jf_trial(t, bank, j, &own);
        for (jf_index a = 0; shares[j] > 0 && a < n; a++) {
            out->x[a] += shares[j] * (own.x[a] - best.x[a]);
            out->x_next[a] += shares[j] * (own.x_next[a] - best.x_next[a]);
        }
    }
    for (jf_index j = 0; j < N; j++) {
        jf_trial(t, bank, j, &own);
        for (jf_index a = 0, at = 0; shares[j] > 0 && a < n; a++) {
            apart[a] = own.x[a] - best.x[a] - out->x[a];
            for (jf_index b = 0; b <= a; b++, at++) {
                const jf_real moment = shares[j] * (own.details[at] + apart[a] * apart[b]);
                if (out->details) out->details[at] += moment;
                if (out->variances && a == b) out->variances[a] += moment;
            }
        }
    }
    jf_add(n, out->x, 1, best.x), jf_add(n, out->x_next, 1, best.x_next);
}

/* A step with several candidates, whose priors stand in the trials. The gate sees the least NIS. */
JF_RARE unsigned jf_bank_step(const jf_design *t, const jf_gate *gate, jf_memory *s,
                              const jf_bank *bank, const jf_real *priors, const jf_real *y,
                              const jf_real *sd, const jf_result *out, jf_real *chances)
{
    const jf_index n = t->n, m = t->m, N = t->given_modes;
    jf_real logs[JF_MAX_BANK], pivots[JF_MAX_OUTPUTS], taken[JF_MAX_OUTPUTS];
    uint8_t used[JF_MAX_OUTPUTS];
    jf_result own;
    jf_real least = 0, again = 0;
    unsigned flags = jf_try(t, gate, s, bank, priors, y, y, sd, logs, &least);
    jf_real evidence = jf_shares(N, logs, chances);
    int count = 0, kept = 0;

    jf_trial(t, bank, jf_largest(N, logs), &own);
    jf_copy(m + t->sensors, out->e, own.e), jf_copy(m, pivots, own.details + JF_TRIANGLE(n));
    *out->nis = *own.nis;
    for (jf_index i = 0; i < m; i++) count += used[i] = pivots[i] > 0;
    for (jf_index j = 0; j < N; j++) {
        if (priors[j] == JF_NEVER) continue;
        jf_trial(t, bank, j, &own);
        for (jf_index k = m; k < m + t->sensors; k++)
            if (own.e[k] > 0) out->e[k] = jf_min(out->e[k], own.e[k]);
    }
    if (flags & JF_DIFFUSE) s->ungated = (int32_t)n;
    if (!t->sensors) jf_copy(m, taken, out->e);
    flags |= t->sensors ? jf_judge_sensors(t, gate, s, used, out->e, taken)
                        : jf_judge(m, gate, s, count, least, used);

    for (jf_index j = 0; flags & JF_REACQUIRED && j < N; j++) {
        jf_memory view;
        int32_t sensed[JF_SENSED * JF_MAX_OUTPUTS];
        if (priors[j] == JF_NEVER) continue;
        jf_view(t, s, bank->trials + j * JF_TRIAL(n, m, t->sensors), sensed, &view);
        jf_widen(t, &view, jf_place(t, &s->at, j, y), taken);
    }
    jf_real total = evidence;
    if (flags & (JF_REJECTED | JF_REACQUIRED)) {
        for (jf_index i = 0; i < m; i++) kept += used[i], taken[i] = used[i] ? y[i] : JF_OVERFLOW;
        jf_try(t, gate, s, bank, priors, y, taken, sd, logs, &again);
        total = jf_shares(N, logs, chances);
        jf_trial(t, bank, jf_largest(N, logs), &own);
        for (jf_index i = 0; kept && i < m; i++)
            pivots[i] = used[i] ? own.details[JF_TRIANGLE(n) + i] : -pivots[i];
        if (kept) evidence = total, least = again, *out->nis = *own.nis;
    }
    for (jf_index j = 0; j < N; j++)
        bank->filters[(j + 1) * JF_FILTER(n) - 1] = jf_max(logs[j] - total, JF_NEVER);
    jf_blend(t, bank, chances, out);
    if (out->details) jf_copy(m, out->details + JF_TRIANGLE(n), pivots);
    chances[N + 1] = evidence - chances[N] - jf_density(m, pivots, *out->nis - least);
    jf_copy(n, s->x_next, out->x_next);
    jf_advance(t, &s->at, jf_place(t, &s->at, jf_largest(N, logs), y), 0);
    s->footing = JF_BANKED;
    return flags;
}

/* jf_take_inputs and jf_step, for the model's own `mode`, or -1 if that is not known.
 *
 * `chances` gets each mode's; the logarithm of the chance that the mode was one of the candidates;
 * and what the mixture's log-likelihood is above that of the reported pivots and NIS.
 */
JF_INLINE unsigned jf_infer(const jf_design *t, const jf_gate *gate, jf_memory *s,
                            const jf_bank *bank, jf_index mode, const jf_real *y, const jf_real *sd,
                            const jf_real *u_prev, const jf_real *u, const jf_result *out,
                            jf_real *chances)
{
    const jf_index n = t->n, N = t->given_modes;
    const int banked = s->footing == JF_BANKED;
    jf_real priors[JF_MAX_BANK], shares[JF_MAX_BANK][JF_MAX_BANK];
    unsigned flags = 0;
    priors[0] = JF_NEVER;
    if (u_prev) jf_copy(t->q, s->u, u_prev);
    for (jf_index j = 0; banked && j < N; j++)
        jf_push(t, n, j * t->phases, s->u, bank->filters + j * JF_FILTER(n) + JF_FACTOR(n));
    jf_take_inputs(t, s->at.mode, NULL, u, s->u, s->x_next);
    for (jf_index j = 0; j < N; j++)
        priors[j] = mode < 0 || j == mode ? jf_ways(t, s, bank, j, shares[j]) : JF_NEVER;
    const int candidates = mode < 0 ? jf_candidates(t, s, y, priors, &flags) : 1;
    chances[N] = jf_max(jf_shares(N, priors, chances), -700);

    if (candidates == 1) {
        mode = mode < 0 ? jf_largest(N, priors) : mode;
        if (banked) jf_collapse(t, s, bank, shares[mode]);
        jf_clear(N, chances), chances[mode] = 1, chances[N + 1] = 0;
        return jf_step(t, gate, s, jf_place(t, &s->at, mode, y), y, sd, out);
    }
    if (s->footing == JF_ON_TABLE) jf_leave(t, s);
    jf_age(t, s, 1);
    for (jf_index j = 0; j < N; j++) {
        jf_real *factor = bank->trials + j * JF_TRIAL(n, t->m, t->sensors), *x = factor + JF_FACTOR(n);
        if (priors[j] == JF_NEVER) continue;
        if (banked) jf_mix(t, bank, shares[j], s->work, factor, x);
        else jf_copy(JF_FACTOR(n), factor, s->upper), jf_copy(n, x, s->x_next);
    }
    return flags | jf_bank_step(t, gate, s, bank, priors, y, sd, out, chances);
}

/* jf_skip, in the model's `mode`. With -1, each filter stays in its own, and keeps its weight. */
JF_INLINE void jf_bank_skip(const jf_design *t, jf_memory *s, const jf_bank *bank, jf_index mode,
                            uint64_t steps, jf_real *spare)
{
    jf_real shares[JF_MAX_BANK];
    int32_t sensed[JF_SENSED * JF_MAX_OUTPUTS];
    const jf_index last = s->at.mode < 0 ? jf_largest(t->given_modes, bank->log_chances)
                                         : s->at.mode / t->phases;
    if (s->footing != JF_BANKED) {
        jf_skip(t, s, mode < 0 ? last : mode, steps, spare);
        return;
    }
    for (jf_index j = 0; j < t->given_modes; j++) {
        jf_real *filter = bank->filters + j * JF_FILTER(t->n);
        jf_memory view;
        if (!(filter[JF_FILTER(t->n) - 1] > JF_NEVER)) continue;
        jf_view(t, s, filter, sensed, &view);
        view.at.mode = (int32_t)(j * t->phases + s->at.mode % t->phases);
        jf_skip(t, &view, mode < 0 ? j : mode, steps, spare);
    }
    jf_clear(JF_MAX_BANK, shares);
    if (mode >= 0) jf_ways(t, s, bank, mode, shares), jf_collapse(t, s, bank, shares);
    jf_age(t, s, steps);
    jf_skipped(t, &s->at, jf_place(t, &s->at, mode < 0 ? last : mode, NULL));
}
