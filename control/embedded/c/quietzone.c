/* Preconditioned filtered-error NLMS around a designed filter. With * for convolution,
 *
 *     x = references - F * y                      feedback neutralisation, and any internal model
 *     v = Phi * x                                 whitened references
 *     u = V * v                                   the correction; only V adapts, from zero
 *     y = limit(fade (W * x + H * u))             driving signals
 *     g = Gamma * [e; y]                          the gradient of the method's cost with respect to u, D samples late
 *     c = V v_D - u_D                             what g would have gained, had the present V been playing
 *     N = the recent peak of (epsilon + |v_D|^2 + gamma |g|^2) (1 + mean |c|^2 / mean |g|^2)
 *     V <- V - mu s (g + c + rho u_D) v_D' / N
 *
 * v_D and u_D are v and u as they were D samples ago. The share s is 0 while the limits cut much off, during a fade,
 * and after a gap in the errors. quietzone's algorithm.py and supervisor.py have the same steps in Python, with the
 * reasons and the literature.
 *
 * Every filter is stored as [output][tap][input]. An output is then one dot product with the window of a delay line.
 * No loop's length depends on a signal, and no signal becomes a denormal number, so each sample takes the same time.
 */
#include "quietzone.h"

#include <float.h>
#include <string.h>
#if QZ_HAS_POWER_LIMIT
#include <math.h>
#endif

#include "quietzone_coefficients.h"

/* Smaller values count as zero, so that no product is denormal. The whitened references have about unit power. */
#define LEAST_SIGNAL 1e-15f
#define LEAST_WHITENED 1e-7f
#define LEAST_POWER 1e-30f
/* Larger values count as not finite, so that no square overflows. */
#define LARGEST_SIGNAL 1e15f

/* The floats that a vector register holds, on most processors that have any. */
#define LANES 4

#define COUNT(array) ((int32_t)(sizeof(array) / sizeof((array)[0])))
#define PUSH(line, sample) push((line).samples, COUNT((line).samples) / 2, &(line).start, sample, COUNT(sample))
#define WINDOW(line, delay, channels) ((line).samples + (line).start + (delay) * (channels))
#define FILTER(taps, window, outputs) apply_filter(taps, window, COUNT(taps) / COUNT(outputs), outputs, COUNT(outputs))

#ifdef __cplusplus
#define restrict __restrict
#endif

/* Arithmetic ------------------------------------------------------------------------------------------------------ */

/* A single sum would wait for each addition to end. Separate ones overlap, and fit vector registers. */
static float dot(const float *a, const float *b, int32_t count)
{
    float sums[4][LANES] = {{0}};
    float total = 0;
    int32_t i = 0;
    for (; i + 4 * LANES <= count; i += 4 * LANES, a += 4 * LANES, b += 4 * LANES) {
        for (int lane = 0; lane < LANES; lane++) {
            sums[0][lane] += a[lane] * b[lane];
            sums[1][lane] += a[LANES + lane] * b[LANES + lane];
            sums[2][lane] += a[2 * LANES + lane] * b[2 * LANES + lane];
            sums[3][lane] += a[3 * LANES + lane] * b[3 * LANES + lane];
        }
    }
    for (; i < count; i++) total += *a++ * *b++;
    for (int lane = 0; lane < LANES; lane++) total += (sums[0][lane] + sums[1][lane]) + (sums[2][lane] + sums[3][lane]);
    return total;
}

static void apply_filter(const float *taps, const float *window, int32_t width, float *outputs, int32_t count)
{
    for (int32_t i = 0; i < count; i++) outputs[i] = dot(taps + i * width, window, width);
}

static void push(float *samples, int32_t size, int32_t *start, const float *sample, int32_t channels)
{
    *start = (*start > 0 ? *start : size) - channels;
    memcpy(samples + *start, sample, (size_t)channels * sizeof(float));
    memcpy(samples + *start + size, sample, (size_t)channels * sizeof(float));
}

/* The bits of |value|. They are in the order of the magnitudes, and NaN comes last. Unlike a comparison of floats, this
 * holds under -ffast-math too. */
static uint32_t magnitude(float value)
{
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits & 0x7fffffffu;
}

static float flushed(float value, float least)
{
    return magnitude(value) < magnitude(least) ? 0.0f : value;
}

static float smaller(float a, float b)
{
    return a < b ? a : b;
}

static float larger(float a, float b)
{
    return a > b ? a : b;
}

/* One step of a mean that forgets exponentially. */
static void average(float *mean, float value, float weight)
{
    *mean = flushed(*mean + weight * (flushed(value, LEAST_POWER) - *mean), LEAST_POWER);
}

/* The supervisor -------------------------------------------------------------------------------------------------- */

/* Mute for good if any value is not finite, and keep such values out of the state. */
static void require_finite(qz_supervisor *supervisor, float *values, int32_t count)
{
    int is_finite = 1;
    for (int32_t i = 0; i < count; i++) is_finite &= magnitude(values[i]) < magnitude(LARGEST_SIGNAL);
    if (!is_finite) supervisor->status = QZ_NOT_FINITE;
    for (int32_t i = 0; i < count; i++) values[i] = is_finite ? flushed(values[i], LEAST_SIGNAL) : 0.0f;
}

/* The sensors' power, from a mean that rises fast. */
static void note_sensors(qz_supervisor *supervisor, const float *references)
{
#if QZ_HAS_INTERNAL_MODEL
    const float *later = references + QZ_INTERNAL_MODEL + QZ_MICROPHONES;
    const float before = dot(references, references, QZ_INTERNAL_MODEL);
    const float power = before + dot(later, later, QZ_REFERENCES - QZ_INTERNAL_MODEL);
#else
    const float power = dot(references, references, QZ_REFERENCES);
#endif
    average(&supervisor->sensor_power, power, power > supervisor->sensor_power ? QZ_ATTACK : QZ_SLOW_SMOOTHING);
}

/* Pause if the error stays above the ceiling, or sooner if the driving signals grow with it, as in a howl. Pause too if
 * they grow far more than the inputs do, as when the loop is open. */
static void watch(qz_supervisor *supervisor, float error_power, float drive_power, float sensor_ratio, float ceiling)
{
    const float counted = flushed(smaller(error_power, QZ_MOST_PER_SAMPLE * ceiling), LEAST_SIGNAL * ceiling);
    average(&supervisor->error_power, error_power, QZ_SMOOTHING);
    average(&supervisor->drive_power, drive_power, QZ_SMOOTHING);
    average(&supervisor->persistence, counted / ceiling, QZ_SLOW_SMOOTHING);
    if (QZ_CEILING_MARGIN * supervisor->error_power < supervisor->background) {
        average(&supervisor->background, 0.0f, QZ_FORGETTING);
    }
    if (supervisor->samples < QZ_MEMORY_SAMPLES) {
        supervisor->samples++;
    } else {
        supervisor->failures = 0;
    }

    const int drives_are_high = supervisor->drive_power > QZ_HOWL_POWER;
    const float error_ratio = QZ_HAS_INTERNAL_MODEL ? supervisor->error_power / QZ_RESIDUAL_POWER : 0.0f;
    const float input_ratio = larger(sensor_ratio, error_ratio);
    supervisor->is_overdriven = drives_are_high && supervisor->drive_power > QZ_OVERDRIVE_POWER * input_ratio;
    const int howls = drives_are_high && supervisor->error_power > ceiling;
    if (supervisor->is_overdriven || howls || supervisor->persistence > 1.0f) {
        supervisor->status = QZ_PAUSED;
        supervisor->samples = 0;
        supervisor->error_power = 0;
        supervisor->paused_power = 0;
    }
}

/* Measure the error without control. Returns 1 when the pause has ended, and has shown the controller to be to blame. */
static int listen_in_pause(qz_supervisor *supervisor, float error_power, float ceiling)
{
    supervisor->samples++;
    const int32_t listened = supervisor->samples - QZ_ECHO_SAMPLES;
    if (listened > 0) {
        supervisor->error_power += error_power / (float)QZ_ECHO_SAMPLES;
        if (listened % QZ_ECHO_SAMPLES == 0) {
            supervisor->paused_power = larger(supervisor->paused_power, supervisor->error_power);
            supervisor->error_power = 0;
        }
    }
    if (supervisor->samples < 2 * QZ_ECHO_SAMPLES * (supervisor->failures + 1)) return 0;

    const int was_to_blame = supervisor->is_overdriven || supervisor->paused_power < QZ_STILL_LOUD * ceiling;
    if (was_to_blame) {
        supervisor->failures++;
    } else {
        supervisor->failures = 0;
        supervisor->background = supervisor->paused_power;
    }
    supervisor->status = supervisor->failures == QZ_MOST_FAILURES ? QZ_ERROR_GREW : QZ_RUNNING;
    supervisor->samples = 0;
    supervisor->drive_power = 0;
    supervisor->persistence = 0;
    return was_to_blame;
}

/* Returns 1 if the controller must start again from its design. */
static int supervise(qz_supervisor *supervisor, const float *errors, const float *drives)
{
    const float error_power = dot(errors, errors, QZ_MICROPHONES);
    const float sensor_ratio = supervisor->sensor_power / QZ_SENSOR_POWER;
    const float share = smaller(larger(sensor_ratio, QZ_LEAST_CEILING), 1.0f);
    const float ceiling = larger(share * QZ_ERROR_CEILING, QZ_CEILING_MARGIN * supervisor->background);
    if (supervisor->status == QZ_PAUSED) return listen_in_pause(supervisor, error_power, ceiling);
    if (supervisor->status == QZ_RUNNING) {
        watch(supervisor, error_power, dot(drives, drives, QZ_LOUDSPEAKERS), sensor_ratio, ceiling);
    }
    return 0;
}

/* The adaptation -------------------------------------------------------------------------------------------------- */

#if QZ_ADAPTS

#define ADAPTIVE_WIDTH (QZ_ADAPTIVE_TAPS * QZ_INPUTS)

static void flush(float *values, int32_t count, float least)
{
    for (int32_t i = 0; i < count; i++) values[i] = flushed(values[i], least);
}

/* Add H * V * Phi * x. */
static void add_correction(qz_adaptation *adaptation, const float *references, float *wanted)
{
    float whitened[QZ_INPUTS];
    float corrections[QZ_LOUDSPEAKERS];
    float equalized[QZ_LOUDSPEAKERS];

    FILTER(whitening_filter, references, whitened);
    flush(whitened, QZ_INPUTS, LEAST_WHITENED);
    PUSH(adaptation->whitened, whitened);

    FILTER(adaptation->filter, WINDOW(adaptation->whitened, 0, QZ_INPUTS), corrections);
    flush(corrections, QZ_LOUDSPEAKERS, LEAST_SIGNAL);
    PUSH(adaptation->corrections, corrections);

    FILTER(equalizing_filter, WINDOW(adaptation->corrections, 0, QZ_LOUDSPEAKERS), equalized);
    for (int32_t l = 0; l < QZ_LOUDSPEAKERS; l++) wanted[l] += equalized[l];
}

/* Keep track of what stops the adaptation: the limits, a fade, and an output that got no errors. */
static void note_output(qz_adaptation *adaptation, const float *wanted, const float *drives, int is_fading)
{
    float excess[QZ_LOUDSPEAKERS];
    for (int32_t l = 0; l < QZ_LOUDSPEAKERS; l++) excess[l] = wanted[l] - drives[l];
    average(&adaptation->wanted_power, dot(wanted, wanted, QZ_LOUDSPEAKERS), QZ_LIMIT_SMOOTHING);
    average(&adaptation->excess_power, dot(excess, excess, QZ_LOUDSPEAKERS), QZ_LIMIT_SMOOTHING);
    if (is_fading || adaptation->awaits_errors) adaptation->unsettled_samples = QZ_SETTLING_SAMPLES;
    adaptation->awaits_errors = 1;
}

/* s. */
static float step_share(qz_adaptation *adaptation)
{
    if (adaptation->unsettled_samples > 0) {
        adaptation->unsettled_samples--;
        return 0.0f;
    }
    return larger(0.0f, 1.0f - adaptation->excess_power / (QZ_MOST_EXCESS * adaptation->wanted_power + LEAST_POWER));
}

/* N. */
static void normalize(qz_adaptation *adaptation, const float *whitened, const float *gradient, const float *compensation)
{
    const float gradient_power = dot(gradient, gradient, QZ_LOUDSPEAKERS);
    average(&adaptation->gradient_power, gradient_power, QZ_SMOOTHING);
    average(&adaptation->compensation_power, dot(compensation, compensation, QZ_LOUDSPEAKERS), QZ_SMOOTHING);
    const float energy = QZ_LEAST_ENERGY + dot(whitened, whitened, ADAPTIVE_WIDTH) + QZ_GRADIENT_WEIGHT * gradient_power;
    const float ratio = adaptation->compensation_power / (adaptation->gradient_power + LEAST_POWER);
    const float present = smaller(energy * (1.0f + smaller(ratio, QZ_MOST_COMPENSATION)), FLT_MAX);
    adaptation->normalizer = larger(present, (1.0f - QZ_SMOOTHING) * adaptation->normalizer);
}

static void subtract_scaled(float *restrict row, const float *restrict window, float scale)
{
    int32_t i = 0;
    for (; i + 2 * LANES <= ADAPTIVE_WIDTH; i += 2 * LANES, row += 2 * LANES, window += 2 * LANES) {
        for (int lane = 0; lane < LANES; lane++) row[lane] -= scale * window[lane];
        for (int lane = 0; lane < LANES; lane++) row[LANES + lane] -= scale * window[LANES + lane];
    }
    for (; i < ADAPTIVE_WIDTH; i++) *row++ -= scale * *window++;
}

/* One tap of V decays in each sample. */
static void leak(qz_adaptation *adaptation)
{
    for (int32_t l = 0; l < QZ_LOUDSPEAKERS; l++) {
        float *tap = adaptation->filter + l * ADAPTIVE_WIDTH + adaptation->leaking_tap * QZ_INPUTS;
        for (int32_t r = 0; r < QZ_INPUTS; r++) tap[r] = flushed(QZ_RETENTION * tap[r], LEAST_SIGNAL);
    }
    adaptation->leaking_tap = (adaptation->leaking_tap + 1) % QZ_ADAPTIVE_TAPS;
}

static void take_step(qz_adaptation *adaptation, const float *errors, const float *drives)
{
    float errors_and_drives[QZ_MICROPHONES + QZ_LOUDSPEAKERS];
    float gradient[QZ_LOUDSPEAKERS];
    float compensation[QZ_LOUDSPEAKERS];

    adaptation->awaits_errors = 0;
    memcpy(errors_and_drives, errors, QZ_MICROPHONES * sizeof(float));
    memcpy(errors_and_drives + QZ_MICROPHONES, drives, QZ_LOUDSPEAKERS * sizeof(float));
    PUSH(adaptation->errors_and_drives, errors_and_drives);
    FILTER(gradient_filter, WINDOW(adaptation->errors_and_drives, 0, COUNT(errors_and_drives)), gradient);
    flush(gradient, QZ_LOUDSPEAKERS, LEAST_SIGNAL);

    const float *whitened = WINDOW(adaptation->whitened, QZ_GRADIENT_DELAY, QZ_INPUTS);
    const float *played = WINDOW(adaptation->corrections, QZ_GRADIENT_DELAY, QZ_LOUDSPEAKERS);
    FILTER(adaptation->filter, whitened, compensation);
    for (int32_t l = 0; l < QZ_LOUDSPEAKERS; l++) compensation[l] = flushed(compensation[l] - played[l], LEAST_SIGNAL);
    normalize(adaptation, whitened, gradient, compensation);

    const float step = QZ_STEP_SIZE * step_share(adaptation) / adaptation->normalizer;
    for (int32_t l = 0; l < QZ_LOUDSPEAKERS; l++) {
        const float scale = step * (gradient[l] + compensation[l] + QZ_LEAKAGE * played[l]);
        subtract_scaled(adaptation->filter + l * ADAPTIVE_WIDTH, whitened, flushed(scale, LEAST_SIGNAL));
    }
    leak(adaptation);
}

#endif

/* The signal path ------------------------------------------------------------------------------------------------- */

/* Put x into its delay line. */
static void take_references(qz_controller *controller, const float *sensors)
{
    float references[QZ_INPUTS];
#if QZ_HAS_INTERNAL_MODEL
    const int32_t first = QZ_INTERNAL_MODEL;
    const int32_t end = QZ_INTERNAL_MODEL + QZ_MICROPHONES;
    for (int32_t r = 0; r < first; r++) references[r] = sensors[r];
    for (int32_t r = first; r < end; r++) references[r] = controller->errors[r - first];
    for (int32_t r = end; r < QZ_INPUTS; r++) references[r] = sensors[r - QZ_MICROPHONES];
#else
    memcpy(references, sensors, sizeof references);
#endif
    require_finite(&controller->supervisor, references, QZ_INPUTS);
    note_sensors(&controller->supervisor, references);

#if QZ_FEEDBACK_TAPS > 0
    /* The newest driving signal is already one sample old. */
    float feedback[QZ_INPUTS];
    FILTER(feedback_filter, WINDOW(controller->drives, QZ_FEEDBACK_DELAY - 1, QZ_LOUDSPEAKERS), feedback);
    for (int32_t r = 0; r < QZ_INPUTS; r++) references[r] = flushed(references[r] - feedback[r], LEAST_SIGNAL);
#endif
#if QZ_HAS_INTERNAL_MODEL
    /* Without the errors, the model alone would close a loop, which could howl. */
    for (int32_t r = first; r < end; r++) references[r] = controller->has_errors ? references[r] : 0.0f;
#endif
    controller->has_errors = 0;
    PUSH(controller->references, references);
}

/* At first the offsets are the plain mean of all samples, so that a large one is gone at once. */
static void remove_offsets(qz_controller *controller)
{
    if (controller->offset_samples < QZ_OFFSET_SAMPLES) controller->offset_samples++;
    for (int32_t m = 0; m < QZ_MICROPHONES; m++) {
        const float change = (controller->errors[m] - controller->offsets[m]) / (float)controller->offset_samples;
        controller->offsets[m] = flushed(controller->offsets[m] + change, LEAST_SIGNAL);
        controller->errors[m] = flushed(controller->errors[m] - controller->offsets[m], LEAST_SIGNAL);
    }
}

static void limit(const float *wanted, float *drives)
{
    float gain = 1.0f;
#if QZ_HAS_POWER_LIMIT
    gain = sqrtf(QZ_POWER_LIMIT / larger(dot(wanted, wanted, QZ_LOUDSPEAKERS), QZ_POWER_LIMIT));
#endif
    for (int32_t l = 0; l < QZ_LOUDSPEAKERS; l++) {
        drives[l] = larger(-peak_limits[l], smaller(gain * wanted[l], peak_limits[l]));
    }
}

/* The interface --------------------------------------------------------------------------------------------------- */

void qz_init(qz_controller *controller)
{
    memset(controller, 0, sizeof *controller);
}

qz_status qz_output(qz_controller *controller, const float *references, float *drives)
{
    float wanted[QZ_LOUDSPEAKERS];
    float limited[QZ_LOUDSPEAKERS];

    take_references(controller, references);
    if (controller->supervisor.status != QZ_RUNNING) {
        controller->faded_samples = 0;
    } else if (controller->faded_samples < QZ_FADE_SAMPLES) {
        controller->faded_samples++;
    }
    const float fade = (float)controller->faded_samples / (float)QZ_FADE_SAMPLES;

    const float *window = WINDOW(controller->references, 0, QZ_INPUTS);
    FILTER(control_filter, window, wanted);
#if QZ_ADAPTS
    if (controller->adaptation.has_dropped_design) memset(wanted, 0, sizeof wanted);
    add_correction(&controller->adaptation, window, wanted);
#endif
    for (int32_t l = 0; l < QZ_LOUDSPEAKERS; l++) wanted[l] *= fade;
    require_finite(&controller->supervisor, wanted, QZ_LOUDSPEAKERS);

    limit(wanted, limited);
    PUSH(controller->drives, limited);
#if QZ_ADAPTS
    note_output(&controller->adaptation, wanted, limited, controller->faded_samples < QZ_FADE_SAMPLES);
#endif
    memcpy(drives, limited, sizeof limited);
    return controller->supervisor.status;
}

qz_status qz_monitor(qz_controller *controller, const float *errors)
{
    memcpy(controller->errors, errors, sizeof controller->errors);
    require_finite(&controller->supervisor, controller->errors, QZ_MICROPHONES);
    remove_offsets(controller);
    controller->has_errors = 1;

    if (supervise(&controller->supervisor, controller->errors, WINDOW(controller->drives, 0, QZ_LOUDSPEAKERS))) {
#if QZ_ADAPTS
        memset(controller->adaptation.filter, 0, sizeof controller->adaptation.filter);
#endif
    }
    return controller->supervisor.status;
}

qz_status qz_adapt(qz_controller *controller, const float *errors)
{
    const qz_status status = qz_monitor(controller, errors);
#if QZ_ADAPTS
    if (controller->supervisor.failures >= QZ_DESIGN_FAILURES) controller->adaptation.has_dropped_design = 1;
    take_step(&controller->adaptation, controller->errors, WINDOW(controller->drives, 0, QZ_LOUDSPEAKERS));
#endif
    return status;
}
