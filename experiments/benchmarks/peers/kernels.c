/* The limit: fixed constants, no status checks, and members that stay in registers.
   A core runs a tile of members in its vectors, and a thread of a card runs one member. */
#ifdef __CUDACC__
#define TILE 1
#define TILES(first) for (long first = blockIdx.x * blockDim.x + threadIdx.x; first < count; first = count)
#define LANES(i) for (int i = 0; i < TILE; i++)
#define KERNEL extern "C" __global__ void
#define HELPER static inline __device__
#define MADE(type) type
#else
#include <math.h>
#define TILE 32
#define TILES(first) _Pragma("omp parallel for") for (long first = 0; first < count; first += TILE)
#define LANES(i) _Pragma("omp simd") for (int i = 0; i < TILE; i++)
#define KERNEL void
#define HELPER static inline
#define MADE(type) (type)
#endif

KERNEL conflict(const double *values, long count, long steps, double (*out)[4]) {
    const double alpha = 0.01;
    TILES(first) {
        double x[4][TILE];
        LANES(i) { x[0][i] = values[first + i]; x[1][i] = 5; x[2][i] = 7; x[3][i] = 10; }
        for (long step = 0; step < steps; step++) LANES(i) {
            double P1 = x[0][i] * (2 - 0.03 * x[1][i] - 0.01 * x[0][i]), P2 = x[1][i] * (0.96 + 0.01 * x[0][i]);
            double R1 = x[2][i] * (2 - 0.03 * x[3][i] - 0.01 * x[2][i]), R2 = x[3][i] * (0.96 + 0.01 * x[2][i]);
            double P = P1 + P2, R = R1 + R2, per_z = 1 / (P * R - alpha * (P1 * R1 + P2 * R2));
            x[0][i] = P1 * (R - alpha * R1) * (P * per_z);
            x[1][i] = P2 * (R - alpha * R2) * (P * per_z);
            x[2][i] = R1 * (P - alpha * P1) * (R * per_z);
            x[3][i] = R2 * (P - alpha * P2) * (R * per_z);
        }
        for (int i = 0; i < TILE; i++) for (int j = 0; j < 4; j++) out[first + i][j] = x[j][i];
    }
}

KERNEL defense(const double *values, long count, long steps, double (*out)[2]) {
    const double birth = exp(0.25), survival = exp(-0.025), phi_H = expm1(0.25), phi_P = expm1(0.025) / 0.1;
    TILES(first) {
        double H[TILE], P[TILE];
        LANES(i) { H[i] = 10; P[i] = 0.6; }
        for (long step = 0; step < steps; step++) LANES(i) {
            H[i] = birth * H[i] / (1 + phi_H * P[i]);
            P[i] *= survival * (1 + 0.01 * phi_P * H[i]) - values[first + i] * 0.25 * log(P[i]);
        }
        for (int i = 0; i < TILE; i++) { out[first + i][0] = H[i]; out[first + i][1] = P[i]; }
    }
}

typedef struct { double X1, X2, Xh, a12, a1h, a2h, ahh; } State;

HELPER State field(State s, double rate) {
    return MADE(State){
        s.X1 * (0.2 - 0.002 * s.X1 - s.a12 * s.X2 - 2 * s.a1h * s.Xh),
        s.X2 * (1 - 0.35 * s.X2 - s.a12 * s.X1 - 2 * s.a2h * s.Xh),
        s.Xh * (1 - (0.35 + s.ahh) * s.Xh - s.a1h * s.X1 - s.a2h * s.X2),
        (s.X1 * s.X2 - s.a12) * rate, (s.X1 * s.Xh - s.a1h) * rate,
        (s.X2 * s.Xh - s.a2h) * rate, (s.Xh * s.Xh - s.ahh) * rate};
}

HELPER State moved(State s, State k, double h) {
    return MADE(State){s.X1 + h * k.X1, s.X2 + h * k.X2, s.Xh + h * k.Xh, s.a12 + h * k.a12,
                   s.a1h + h * k.a1h, s.a2h + h * k.a2h, s.ahh + h * k.ahh};
}

KERNEL reduced(const double *values, long count, long steps, double (*out)[7]) {
    const double start[7] = {0.03, 2.5, 0.15, 0.075, 0.0045, 0.375, 0.0225}, h = 0.1;
    TILES(first) {
        double x[7][TILE], rate[TILE];
        for (int i = 0; i < TILE; i++) { rate[i] = 1 / values[first + i]; for (int j = 0; j < 7; j++) x[j][i] = start[j]; }
        /* Left to the loop vectoriser: under "omp simd" the structs would stay in memory. */
        for (long step = 0; step < steps; step++) for (int i = 0; i < TILE; i++) {
            State s = {x[0][i], x[1][i], x[2][i], x[3][i], x[4][i], x[5][i], x[6][i]};
            State k1 = field(s, rate[i]), k2 = field(moved(s, k1, h / 2), rate[i]);
            State k3 = field(moved(s, k2, h / 2), rate[i]), k4 = field(moved(s, k3, h), rate[i]);
            s = moved(s, moved(moved(k1, k4, 1), moved(k2, k3, 1), 2), h / 6);
            x[0][i] = s.X1; x[1][i] = s.X2; x[2][i] = s.Xh; x[3][i] = s.a12;
            x[4][i] = s.a1h; x[5][i] = s.a2h; x[6][i] = s.ahh;
        }
        for (int i = 0; i < TILE; i++) for (int j = 0; j < 7; j++) out[first + i][j] = x[j][i];
    }
}

KERNEL parasitoid(const double *values, long count, long steps, double (*out)[2]) {
    TILES(first) {
        double H[TILE], P[TILE];
        LANES(i) { H[i] = 10; P[i] = 2; }
        for (long step = 0; step < steps; step++) LANES(i) {
            double k = values[first + i], escape = pow(1 + 0.3 * P[i] / k, -k);
            P[i] = H[i] * (1 - escape);
            H[i] *= exp(1 - H[i] / 20) * escape;
        }
        for (int i = 0; i < TILE; i++) { out[first + i][0] = H[i]; out[first + i][1] = P[i]; }
    }
}

typedef struct { double x, y, z; } Chain;

HELPER Chain chain_field(Chain s, double b) {
    double grazed = 5 * s.x * s.y / (1 + b * s.x), hunted = 0.1 * s.y * s.z / (1 + 2 * s.y);
    return MADE(Chain){s.x * (1 - s.x) - grazed, grazed - hunted - 0.4 * s.y, hunted - 0.01 * s.z};
}

HELPER Chain chain_moved(Chain s, Chain k, double h) {
    return MADE(Chain){s.x + h * k.x, s.y + h * k.y, s.z + h * k.z};
}

KERNEL food_chain(const double *values, long count, long steps, double (*out)[3]) {
    const double h = 0.1;
    TILES(first) {
        double x[3][TILE];
        LANES(i) { x[0][i] = 0.8; x[1][i] = 0.2; x[2][i] = 9; }
        for (long step = 0; step < steps; step++) for (int i = 0; i < TILE; i++) {
            double b = values[first + i];
            Chain s = {x[0][i], x[1][i], x[2][i]};
            Chain k1 = chain_field(s, b), k2 = chain_field(chain_moved(s, k1, h / 2), b);
            Chain k3 = chain_field(chain_moved(s, k2, h / 2), b), k4 = chain_field(chain_moved(s, k3, h), b);
            s = chain_moved(s, chain_moved(chain_moved(k1, k4, 1), chain_moved(k2, k3, 1), 2), h / 6);
            x[0][i] = s.x; x[1][i] = s.y; x[2][i] = s.z;
        }
        for (int i = 0; i < TILE; i++) for (int j = 0; j < 3; j++) out[first + i][j] = x[j][i];
    }
}
