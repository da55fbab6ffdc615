/* An active noise controller that quietzone has designed. README.md has its budget and its scaling.
 *
 *     static qz_controller controller;
 *
 *     qz_init(&controller);
 *     then, once for each sample:
 *         qz_output(&controller, references, drives);
 *         qz_adapt(&controller, errors);
 */
#ifndef QZ_QUIETZONE_H
#define QZ_QUIETZONE_H

#include "quietzone_design.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef enum {
    QZ_RUNNING = 0,
    QZ_PAUSED = 1,     /* Muted for a moment, to find out whether a loud error is its own doing. */
    QZ_ERROR_GREW = 2, /* Muted until qz_init: three times in a row, it made the error or the drives grow. */
    QZ_NOT_FINITE = 3  /* Muted until qz_init: a signal was NaN, infinite or above 1e15. */
} qz_status;

/* The last `length` samples of some channels, from the newest on. Each is stored twice, so that any window of them is
 * in one piece. */
#define QZ_DELAY_LINE(length, channels)           \
    struct {                                      \
        float samples[2 * (length) * (channels)]; \
        int32_t start;                            \
    }

typedef struct {
    qz_status status;
    float sensor_power;
    float error_power;
    float drive_power;
    float persistence;
    float background;
    float paused_power;
    int32_t is_overdriven;
    int32_t samples; /* since the pause began or ended */
    int32_t failures;
} qz_supervisor;

#if QZ_ADAPTS
typedef struct {
    float filter[QZ_LOUDSPEAKERS * QZ_ADAPTIVE_TAPS * QZ_INPUTS]; /* V */
    QZ_DELAY_LINE(QZ_GRADIENT_DELAY + QZ_ADAPTIVE_TAPS, QZ_INPUTS) whitened;
    QZ_DELAY_LINE(QZ_CORRECTION_HISTORY, QZ_LOUDSPEAKERS) corrections;
    QZ_DELAY_LINE(QZ_GRADIENT_TAPS, QZ_MICROPHONES + QZ_LOUDSPEAKERS) errors_and_drives;
    float normalizer;
    float gradient_power;
    float compensation_power;
    float wanted_power;
    float excess_power;
    int32_t leaking_tap;
    int32_t unsettled_samples;
    int32_t awaits_errors;
    int32_t has_dropped_design; /* since it no longer fits the noise */
} qz_adaptation;
#endif

/* All of a controller's state. It is large, so make it static. Only the functions below may change it. */
typedef struct {
    QZ_DELAY_LINE(QZ_TAPS + QZ_WHITENING_TAPS, QZ_INPUTS) references;
    QZ_DELAY_LINE(QZ_FEEDBACK_DELAY + QZ_FEEDBACK_TAPS, QZ_LOUDSPEAKERS) drives;
    float errors[QZ_MICROPHONES];
    float offsets[QZ_MICROPHONES];
    int32_t offset_samples;
    int32_t has_errors; /* for the last output */
    int32_t faded_samples;
    qz_supervisor supervisor;
#if QZ_ADAPTS
    qz_adaptation adaptation;
#endif
} qz_controller;

/* Start from the designed filter, which then fades in. */
void qz_init(qz_controller *controller);

/* Take QZ_REFERENCES values, and give QZ_LOUDSPEAKERS values, which must reach the loudspeakers QZ_LATENCY_SAMPLES
 * later. They are zero unless the status is QZ_RUNNING. */
qz_status qz_output(qz_controller *controller, const float *references, float *drives);

/* After qz_output, take the QZ_MICROPHONES values that were sampled together with its references, and adapt. */
qz_status qz_adapt(qz_controller *controller, const float *errors);

/* In place of qz_adapt: keep the filter as it is, but still mute if the error grows. A controller with an internal
 * model needs one of the two calls, since the errors are its references. */
qz_status qz_monitor(qz_controller *controller, const float *errors);

#ifdef __cplusplus
}
#endif

#endif
