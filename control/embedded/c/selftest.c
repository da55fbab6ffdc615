/* Checks that the controller computes on this processor what it does in the simulation:
 *
 *     cc -std=c99 -O2 -I.. selftest.c ../quietzone.c -lm -o selftest && ./selftest
 *
 * The controller runs in a model of the acoustics, since with recorded errors its loops would be open, and rounding
 * errors could grow. In firmware that has its own main, define QZ_SELFTEST_NO_MAIN and call qz_selftest.
 */
#include <string.h>

#include "quietzone.h"
#include "vectors.h"

#define TOLERANCE 1e-8f /* the energy of the difference over that of the expected output: -80 dB */
#define HISTORY (SELFTEST_PATH_TAPS + QZ_FEEDBACK_DELAY)
#define CHANNELS (QZ_REFERENCES + QZ_MICROPHONES)

/* What a channel picks up: the recorded noise, and the driving signals from `played` on, through its paths. */
static float picked_up(int32_t sample, int32_t channel, const float *played)
{
    const float *path = selftest_paths + channel * SELFTEST_PATH_TAPS * QZ_LOUDSPEAKERS;
    float sound = 0;
    for (int32_t i = 0; i < SELFTEST_PATH_TAPS * QZ_LOUDSPEAKERS; i++) sound += path[i] * played[i];
    return sound + selftest_scales[channel] * (float)selftest_inputs[sample * CHANNELS + channel];
}

/* Returns 0 if all is well, 1 if the output differs, and 2 if NaN does not mute it. It leaves the controller muted. */
int qz_selftest(qz_controller *controller);

int qz_selftest(qz_controller *controller)
{
    static float played[(HISTORY + 1) * QZ_LOUDSPEAKERS]; /* from the newest on */
    const uint32_t nan_bits = 0x7fc00000u;
    float inputs[CHANNELS] = {0};
    float difference = 0;
    float energy = 0;

    memset(played, 0, sizeof played);
    qz_init(controller);
    for (int32_t sample = 0; sample < SELFTEST_SAMPLES; sample++) {
        memmove(played + QZ_LOUDSPEAKERS, played, HISTORY * QZ_LOUDSPEAKERS * sizeof(float));
        for (int32_t channel = 0; channel < QZ_REFERENCES; channel++) {
            inputs[channel] = picked_up(sample, channel, played + QZ_FEEDBACK_DELAY * QZ_LOUDSPEAKERS);
        }
        qz_output(controller, inputs, played);
        for (int32_t channel = QZ_REFERENCES; channel < CHANNELS; channel++) {
            inputs[channel] = picked_up(sample, channel, played + QZ_LATENCY_SAMPLES * QZ_LOUDSPEAKERS);
        }
        if (qz_adapt(controller, inputs + QZ_REFERENCES) == QZ_NOT_FINITE) return 1;

        for (int32_t l = 0; l < QZ_LOUDSPEAKERS; l++) {
            const float expected = selftest_drives[sample * QZ_LOUDSPEAKERS + l];
            difference += (played[l] - expected) * (played[l] - expected);
            energy += expected * expected;
        }
    }
    if (!(difference <= TOLERANCE * energy)) return 1;

    memcpy(inputs + QZ_REFERENCES, &nan_bits, sizeof nan_bits);
    qz_adapt(controller, inputs + QZ_REFERENCES);
    const qz_status status = qz_output(controller, inputs, played);
    return status == QZ_NOT_FINITE && played[0] == 0.0f ? 0 : 2;
}

#ifndef QZ_SELFTEST_NO_MAIN
#include <stdio.h>

int main(void)
{
    static qz_controller controller;
    static const char *const findings[] = {"passed", "FAILED: the output differs", "FAILED: NaN does not mute"};
    const int result = qz_selftest(&controller);
    printf("Self-test %s\n", findings[result]);
    return result;
}
#endif
