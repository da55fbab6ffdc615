/* The exported controller in a plant that shares no code with the simulator: e = d + G * y, and x = s + F * y. */
#include <stdlib.h>
#include <string.h>

#include "quietzone.h"

enum { OUTPUT_ONLY, MONITOR, ADAPT };

const int sizes[] = {QZ_REFERENCES, QZ_LOUDSPEAKERS, QZ_MICROPHONES, QZ_LATENCY_SAMPLES, sizeof(qz_controller)};

void start(qz_controller *controller)
{
    qz_init(controller);
}

/* Adds what one sample of the drives will cause, from the row `ahead` on. `paths` is [loudspeaker][tap][channel]. */
static void radiate(const float *drives, const double *restrict paths, int width, double *restrict ahead)
{
    for (int l = 0; l < QZ_LOUDSPEAKERS; l++) {
        for (int i = 0; i < width; i++) ahead[i] += drives[l] * paths[l * width + i];
    }
}

/* `references` and `errors` come in without control, with room after the last sample for the paths to ring. */
void run(qz_controller *controller, int mode, int samples, double *references, double *errors, const double *secondary,
         int secondary_taps, const double *feedback, int feedback_taps, float *drives, int *statuses)
{
    const int feedback_delay = QZ_LATENCY_SAMPLES > 0 ? QZ_LATENCY_SAMPLES : 1;
    for (int n = 0; n < samples; n++) {
        float x[QZ_REFERENCES + 1] = {0};
        float e[QZ_MICROPHONES];
        float *y = drives + n * QZ_LOUDSPEAKERS;
        for (int r = 0; r < QZ_REFERENCES; r++) x[r] = (float)references[n * QZ_REFERENCES + r];
        statuses[n] = qz_output(controller, x, y);
        radiate(y, secondary, secondary_taps * QZ_MICROPHONES, errors + (n + QZ_LATENCY_SAMPLES) * QZ_MICROPHONES);
        radiate(y, feedback, feedback_taps * QZ_REFERENCES, references + (n + feedback_delay) * QZ_REFERENCES);
        for (int m = 0; m < QZ_MICROPHONES; m++) e[m] = (float)errors[n * QZ_MICROPHONES + m];
        if (mode == MONITOR) qz_monitor(controller, e);
        if (mode == ADAPT) qz_adapt(controller, e);
    }
}
