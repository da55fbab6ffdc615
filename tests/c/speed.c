/* Prints the processor time per sample, in seconds: of the exported controller on noise, on denormal numbers and on
 * silence, and then of a textbook multichannel FxLMS with as many channels and taps, and paths of PATH_TAPS. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "quietzone.h"

#define R QZ_REFERENCES
#define L QZ_LOUDSPEAKERS
#define M QZ_MICROPHONES
#define HISTORY (PATH_TAPS > QZ_TAPS ? PATH_TAPS : QZ_TAPS)
#define SAMPLES 4000
#define REPEATS 7

static float noise[SAMPLES][R + M];
static volatile float sink;

/* As in S. M. Kuo and D. R. Morgan, Active Noise Control Systems, Wiley, 1996. Each delay line is stored twice, so that
 * no sample is moved and no index wraps. */
static struct {
    float paths[M][L][PATH_TAPS];
    float filter[L][R][QZ_TAPS];
    float references[R][2 * HISTORY];
    float filtered[M][L][R][2 * QZ_TAPS];
    int newest, newest_filtered;
} lms;

static float dot(const float *a, const float *b, int count)
{
    float sum = 0;
    for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

static void fxlms(const float *x, const float *e, float *y)
{
    const int at = lms.newest = (lms.newest + HISTORY - 1) % HISTORY;
    const int to = lms.newest_filtered = (lms.newest_filtered + QZ_TAPS - 1) % QZ_TAPS;
    for (int r = 0; r < R; r++) lms.references[r][at] = lms.references[r][at + HISTORY] = x[r];
    for (int l = 0; l < L; l++) {
        y[l] = 0;
        for (int r = 0; r < R; r++) {
            y[l] += dot(lms.filter[l][r], lms.references[r] + at, QZ_TAPS);
            for (int m = 0; m < M; m++) {
                float *filtered = lms.filtered[m][l][r] + to;
                filtered[0] = filtered[QZ_TAPS] = dot(lms.paths[m][l], lms.references[r] + at, PATH_TAPS);
                for (int i = 0; i < QZ_TAPS; i++) lms.filter[l][r][i] -= 1e-6f * e[m] * filtered[i];
            }
        }
    }
}

static qz_controller controller;

static void exported(const float *x, const float *e, float *y)
{
    qz_output(&controller, x, y);
    qz_adapt(&controller, e);
}

static float uniform(void)
{
    return (float)rand() / (float)RAND_MAX - 0.5f;
}

static void measure(void (*step)(const float *, const float *, float *), float gain, int samples)
{
    double least = 1e9;
    float y[L];
    for (int n = 0; n < SAMPLES; n++) {
        for (int i = 0; i < R + M; i++) noise[n][i] = gain * uniform();
    }
    for (int repeat = 0; repeat < REPEATS; repeat++) {
        const clock_t start = clock();
        for (int n = 0; n < samples; n++) {
            step(noise[n], noise[n] + R, y);
            sink = y[0];
        }
        const double seconds = (double)(clock() - start) / CLOCKS_PER_SEC / samples;
        if (seconds < least) least = seconds;
    }
    printf("%g\n", least);
}

int main(void)
{
    qz_init(&controller);
    measure(exported, 0.1f, SAMPLES);
    measure(exported, 1e-39f, SAMPLES);
    measure(exported, 0.0f, SAMPLES);
    for (int i = 0; i < M * L * PATH_TAPS; i++) lms.paths[i / PATH_TAPS / L][i / PATH_TAPS % L][i % PATH_TAPS] = uniform();
    measure(fxlms, 0.1f, SAMPLES / 4);
    return 0;
}
