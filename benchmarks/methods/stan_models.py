"""Eight of the small posteriors in Stan. They take the same data, with N and K as its sizes."""


def linear(priors: str = "") -> str:
    return f"""
data {{ int N; int K; matrix[N, K] X; vector[N] y; }}
parameters {{ vector[K] beta; real<lower=0> sigma; }}
model {{ {priors} y ~ normal_id_glm(X, 0, beta, sigma); }}
"""


EIGHT_SCHOOLS = """
data { int J; vector[J] y; vector[J] sigma; }
parameters { real mu; real<lower=0> tau; vector[J] z; }
transformed parameters { vector[J] theta = mu + tau * z; }
model { mu ~ normal(0, 5); tau ~ cauchy(0, 5); z ~ std_normal(); y ~ normal(theta, sigma); }
"""
AUTOREGRESSION = """
data { int N; int K; matrix[N, K] X; vector[N] y; }
parameters { real alpha; vector[K] beta; real<lower=0> sigma; }
model {
  alpha ~ normal(0, 10); beta ~ normal(0, 10); sigma ~ cauchy(0, 2.5);
  y ~ normal_id_glm(X, alpha, beta, sigma);
}
"""
GARCH = """
data { int T; vector[T] y; real sigma1; }
parameters {
  real mu; real<lower=0> alpha0; real<lower=0, upper=1> alpha1;
  real<lower=0, upper=1 - alpha1> beta1;
}
model {
  vector[T] variance = append_row(square(sigma1), alpha0 + alpha1 * square(y[:T - 1] - mu));
  for (t in 2:T) variance[t] += beta1 * variance[t - 1];
  y ~ normal(mu, sqrt(variance));
}
"""
GP_REGRESSION = """
data { int N; array[N] real x; vector[N] y; }
parameters { real<lower=0> rho; real<lower=0> alpha; real<lower=0> sigma; }
model {
  rho ~ gamma(25, 4); alpha ~ normal(0, 2); sigma ~ std_normal();
  y ~ multi_normal(zeros_vector(N), add_diag(gp_exp_quad_cov(x, alpha, rho), sigma));
}
"""
PROGRAMS = {
    "eight_schools": EIGHT_SCHOOLS,
    "kidscore": linear("sigma ~ cauchy(0, 2.5);"),
    "earnings": linear(),
    "log_mesquite": linear(),
    "sblrc": linear("beta ~ normal(0, 10); sigma ~ normal(0, 10);"),
    "arK": AUTOREGRESSION,
    "garch11": GARCH,
    "gp_regr": GP_REGRESSION,
}
