/* What a compiled tape may call. It includes no header, which halves the time to compile. */

#define INFINITY __builtin_inf()
#define NAN __builtin_nan("")
#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline, unused))
#define SIMD _Pragma("omp simd")

/* glibc has forms of these for vectors, but declares them only if NaN may be ignored. */
#ifdef VECTOR_MATH
#define VECTOR __attribute__((simd("notinbranch"), const))
#else
#define VECTOR
#endif
VECTOR double exp(double), log(double), log1p(double), expm1(double), tanh(double), erf(double),
    erfc(double), sin(double), cos(double), pow(double, double);
double exp2(double), log2(double), log10(double), sqrt(double), tan(double), asin(double),
    acos(double), atan(double), sinh(double), cosh(double), asinh(double), acosh(double),
    atanh(double), floor(double), ceil(double), trunc(double), rint(double), fabs(double),
    atan2(double, double), hypot(double, double), fmod(double, double), lgamma_r(double, int *);

/* Both sides are found first, so that a loop has no branch. */
INLINE double pick(int condition, double a, double b) { return condition ? a : b; }
INLINE double sum(double a, double b) { return a + b; }
INLINE double product(double a, double b) { return a * b; }
INLINE double larger(double a, double b) { return pick((a < b) | (b != b), b, a); }
INLINE double smaller(double a, double b) { return pick((a > b) | (b != b), b, a); }
INLINE double sigmoid(double x) {
    double small = exp(-fabs(x));
    return pick(x < 0, small, 1) / (1 + small);
}
INLINE double softplus(double x) { return pick(x > 0, x, 0) + log1p(exp(-fabs(x))); }
INLINE double log_add_exp(double a, double b) {
    return larger(a, b) + log1p(exp(-pick(a == b, 0, fabs(a - b))));
}

INLINE void fill(long n, double value, double *out) {
    for (long i = 0; i < n; i++) out[i] = value;
}

/* Stirling's series, after eight steps of the recurrence for small arguments. */
APART void log_gamma(long n, const double *in, double *out) {
    SIMD for (long i = 0; i < n; i++) {
        double x = in[i], u = x * (x + 7), z = pick(x < 8, x + 8, x), r = 1 / (z * z);
        double series = 1. / 12 - r * (1. / 360 - r * (1. / 1260 - r * (1. / 1680 - r / 1188)));
        double steps = pick(x < 8, u * (u + 6) * (u + 10) * (u + 12), 1);
        out[i] = (z - 0.5) * log(z) - z + 0.9189385332046727 + series / z - log(steps);
    }
    int sign;
    for (long i = 0; i < n; i++)
        if (in[i] <= 0 || in[i] == INFINITY) out[i] = lgamma_r(in[i], &sign);
}

INLINE double positive_digamma(double x) {
    double u = x * (x + 7), z = pick(x < 8, x + 8, x), r = 1 / (z * z);
    double series = 1. / 12 - r * (1. / 120 - r * (1. / 252 - r * (1. / 240 - r / 132)));
    double steps = (2 * x + 7) * ((2 * u + 6) / (u * (u + 6)) + (2 * u + 22) / ((u + 10) * (u + 12)));
    return log(z) - 0.5 / z - r * series - pick(x < 8, steps, 0);
}

APART void digamma(long n, const double *in, double *out) {
    const double pi = 3.141592653589793;
    SIMD for (long i = 0; i < n; i++) out[i] = positive_digamma(in[i]);
    for (long i = 0; i < n; i++)
        if (in[i] < 0) out[i] = positive_digamma(1 - in[i]) - pi / tan(pi * in[i]);
}

#define SCAN(name, join)                                                                 \
    APART void name(long rows, long n, const double *in, double *out) {                  \
        for (long i = 0; i < rows; i++, in += n, out += n) {                             \
            double total = out[0] = in[0];                                               \
            for (long j = 1; j < n; j++) total = out[j] = join(total, in[j]);            \
        }                                                                                \
    }
SCAN(cumsum, sum)
SCAN(cumprod, product)
SCAN(logcumsumexp, log_add_exp)

/* By insertion: models sort a few components. */
APART void argsort(long rows, long n, const double *in, double *out) {
    for (long i = 0; i < rows; i++, in += n, out += n)
        for (long j = 0, k; j < n; j++) {
            for (k = j; k && in[(long)out[k - 1]] > in[j]; k--) out[k] = out[k - 1];
            out[k] = j;
        }
}

/* A place that is out of range gives NaN. */
APART void take(long n, long size, const double *in, const double *places, double *out) {
    for (long i = 0; i < n; i++)
        out[i] = places[i] >= 0 && places[i] < size ? in[(long)places[i]] : NAN;
}

APART void sums_at(long n, long size, const double *in, const double *places, double *out) {
    fill(size, 0, out);
    for (long i = 0; i < n; i++)
        if (places[i] >= 0 && places[i] < size) out[(long)places[i]] += in[i];
        else out[0] = NAN;
}

APART void cholesky(long count, long n, const double *in, double *out) {
    fill(count * n * n, 0, out);
    for (; count--; in += n * n, out += n * n)
        for (long i = 0; i < n; i++)
            for (long j = 0; j <= i; j++) {
                double rest = in[i * n + j];
                _Pragma("omp simd reduction(+:rest)")
                for (long k = 0; k < j; k++) rest -= out[i * n + k] * out[j * n + k];
                out[i * n + j] = j < i ? rest / out[j * n + j] : rest > 0 ? sqrt(rest) : NAN;
            }
}

APART void solve_lower(long count, long n, long m, const double *a, const double *b, double *out) {
    for (; count--; a += n * n, b += n * m, out += n * m)
        for (long i = 0; i < n; i++) {
            double *row = out + i * m;
            for (long j = 0; j < m; j++) row[j] = b[i * m + j];
            for (long k = 0; k < i; k++) {
                SIMD for (long j = 0; j < m; j++) row[j] -= a[i * n + k] * out[k * m + j];
            }
            for (long j = 0; j < m; j++) row[j] /= a[i * n + i];
        }
}
