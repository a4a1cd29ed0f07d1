/* A plant in C that speaks wire version 1: a heater with a first-order lag, in real time.
 *
 *   apt-get install gcc libzmq3-dev libmsgpack-dev
 *   cc -O2 -o plant plant.c -lzmq -lmsgpackc -lm
 *   ./plant [SPEED [SAMPLES COMMANDS]]
 *
 * It prints k, temperature, heat and the heat's source at each step. For a device, replace read_sensor and
 * write_actuator. It has no keys, so keep its endpoints on this machine. docs/reference/wire.md has its rules.
 */
#define _GNU_SOURCE
#include <math.h>
#include <msgpack.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <time.h>
#include <zmq.h>

#define PERIOD 1.0 /* seconds */
#define CUTOFF 0.8 /* of the period */
#define PLAN_STEPS 3
#define HEAT_MIN 0.0
#define HEAT_MAX 100.0
#define HEAT_SAFE 0.0
#define MAX_TEXT 128

/* The device. */

static double water = 20.0;

static double read_sensor(void) { return water + 0.2 * (drand48() - 0.5); }

static void write_actuator(double heat) { water += (1 - exp(-PERIOD / 10.0)) * (20.0 + 0.5 * heat - water); }

/* Samples. */

static void pack_text(msgpack_packer *packer, const char *text) {
    msgpack_pack_str_with_body(packer, text, strlen(text));
}

static void pack_number(msgpack_packer *packer, const char *key, double value) {
    pack_text(packer, key);
    msgpack_pack_double(packer, value);
}

static void pack_signal(msgpack_packer *packer, const char *key, const char *name, double value) {
    pack_text(packer, key);
    msgpack_pack_map(packer, 1);
    pack_number(packer, name, value);
}

static void publish(void *socket, const char *run, long long k, double temperature, double applied, double held) {
    msgpack_sbuffer buffer;
    msgpack_packer packer;
    msgpack_sbuffer_init(&buffer);
    msgpack_packer_init(&packer, &buffer, msgpack_sbuffer_write);
    msgpack_pack_map(&packer, 9);
    pack_text(&packer, "v");
    msgpack_pack_int(&packer, 1);
    pack_text(&packer, "type");
    pack_text(&packer, "sample");
    pack_text(&packer, "run");
    pack_text(&packer, run);
    pack_text(&packer, "k");
    msgpack_pack_long_long(&packer, k);
    pack_number(&packer, "t", k * PERIOD);
    pack_number(&packer, "period", PERIOD);
    pack_signal(&packer, "measured", "temperature", temperature);
    pack_signal(&packer, "applied", "heat", applied);
    pack_signal(&packer, "held", "heat", held);
    zmq_send(socket, buffer.data, buffer.size, ZMQ_DONTWAIT);
    msgpack_sbuffer_destroy(&buffer);
}

/* Commands. */

struct command {
    long long k;
    char controller[MAX_TEXT + 1];
    int count;                   /* of the values in heat; 0 before the first command */
    double heat[1 + PLAN_STEPS]; /* for k, k + 1 and so on */
    double max_move;             /* NaN for none */
    bool safe; /* the controller is blind or has shut down: this plant's own safe value outranks the command's */
};

static bool is_text(msgpack_object value, const char *text) {
    return value.type == MSGPACK_OBJECT_STR && value.via.str.size == strlen(text) &&
           memcmp(value.via.str.ptr, text, value.via.str.size) == 0;
}

/* The value under a key; nil if there is none. */
static msgpack_object field(msgpack_object map, const char *key) {
    for (uint32_t i = 0; map.type == MSGPACK_OBJECT_MAP && i < map.via.map.size; i++)
        if (is_text(map.via.map.ptr[i].key, key)) return map.via.map.ptr[i].val;
    return (msgpack_object){.type = MSGPACK_OBJECT_NIL};
}

/* NaN for what is not a number. */
static double number(msgpack_object value) {
    switch (value.type) {
    case MSGPACK_OBJECT_POSITIVE_INTEGER:
        return (double)value.via.u64;
    case MSGPACK_OBJECT_NEGATIVE_INTEGER:
        return (double)value.via.i64;
    case MSGPACK_OBJECT_FLOAT32:
    case MSGPACK_OBJECT_FLOAT64:
        return value.via.f64;
    default:
        return NAN;
    }
}

/* Whether the map is a sound command for this run, and for a step that has been sampled. */
static bool read_command(msgpack_object map, const char *run, long long k, struct command *command) {
    msgpack_object controller = field(map, "controller"), plan = field(field(map, "plan"), "heat");
    double step = number(field(map, "k"));
    if (number(field(map, "v")) != 1 || !is_text(field(map, "type"), "command")) return false;
    if (!is_text(field(map, "run"), run) || !(step >= 0 && step <= k)) return false;
    if (controller.type != MSGPACK_OBJECT_STR || controller.via.str.size > MAX_TEXT) return false;
    *command =
        (struct command){.k = (long long)step, .count = 1, .heat = {number(field(field(map, "inputs"), "heat"))}};
    msgpack_object shutdown = field(map, "shutdown");
    command->safe =
        is_text(field(map, "status"), "safe") || (shutdown.type == MSGPACK_OBJECT_BOOLEAN && shutdown.via.boolean);
    command->max_move = number(field(field(map, "max_move"), "heat"));
    memcpy(command->controller, controller.via.str.ptr, controller.via.str.size);
    for (uint32_t i = 0; plan.type == MSGPACK_OBJECT_ARRAY && i < plan.via.array.size && i < PLAN_STEPS; i++)
        command->heat[command->count++] = number(plan.via.array.ptr[i]);
    for (int i = 0; i < command->count; i++)
        if (!isfinite(command->heat[i])) return false;
    return true;
}

/* Take the message that waits, if it is newer than the taken one and from the controller in charge. */
static void receive(void *socket, const char *run, long long k, struct command *taken) {
    static char frame[65536];
    int size = zmq_recv(socket, frame, sizeof frame, ZMQ_DONTWAIT);
    if (size < 0 || (size_t)size > sizeof frame) return;
    struct command command;
    msgpack_unpacked message;
    msgpack_unpacked_init(&message);
    if (msgpack_unpack_next(&message, frame, size, NULL) == MSGPACK_UNPACK_SUCCESS &&
        read_command(message.data, run, k, &command)) {
        bool vacant = taken->count == 0 || k - taken->k > PLAN_STEPS;
        if (command.k > taken->k && (vacant || strcmp(command.controller, taken->controller) == 0)) *taken = command;
    }
    msgpack_unpacked_destroy(&message);
}

/* The loop. */

static volatile sig_atomic_t stopped;

static void stop(int signal_number) { stopped = signal_number; }

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* Read commands until step k is answered, or until the deadline. */
static void collect(void *socket, const char *run, long long k, double deadline, struct command *taken) {
    zmq_pollitem_t item = {.socket = socket, .events = ZMQ_POLLIN};
    for (double left; !stopped && taken->k != k && (left = deadline - now()) > 0;)
        if (zmq_poll(&item, 1, (long)(1e3 * left)) > 0) receive(socket, run, k, taken);
}

static void sleep_until(double time) {
    struct timespec until = {(time_t)time, (long)(1e9 * fmod(time, 1.0))};
    if (!stopped) clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL);
}

/* A late plan may start from elsewhere, so each move is counted from the value last written. */
static double within_limits(double wanted, double last, double max_move) {
    if (max_move >= 0) wanted = fmin(fmax(wanted, last - max_move), last + max_move);
    return fmin(fmax(wanted, HEAT_MIN), HEAT_MAX);
}

static void serve(void *samples, void *commands, const char *run, double interval) {
    struct command taken = {.k = -1};
    double start = now(), heat = HEAT_SAFE, applied = HEAT_SAFE;
    for (long long k = 0; !stopped; k++) {
        double began = now(), temperature = read_sensor(), before = heat;
        publish(samples, run, k, temperature, applied, heat);
        collect(commands, run, k, began + CUTOFF * interval, &taken);
        long long age = k - taken.k;
        bool safe = age >= taken.count || taken.safe;
        heat = safe ? HEAT_SAFE : within_limits(taken.heat[age], before, taken.max_move);
        applied = heat + fmin((now() - began) / interval, 1.0) * (before - heat); /* the mean over this period */
        write_actuator(applied); /* a real one takes heat, and the mean comes about by itself */
        printf("%lld,%.4f,%.4f,%s\n", k, temperature, heat, safe ? "safe" : age ? "plan" : "command");
        if (now() > start + (k + 2) * interval) start = now() - (k + 1) * interval; /* after a stall, no burst */
        sleep_until(start + (k + 1) * interval);
    }
    write_actuator(HEAT_SAFE);
}

static void *listen_on(void *context, int type, const char *address) {
    void *socket = zmq_socket(context, type);
    int linger = 0;
    int64_t largest = 1 << 20;
    zmq_setsockopt(socket, ZMQ_LINGER, &linger, sizeof linger);
    zmq_setsockopt(socket, ZMQ_MAXMSGSIZE, &largest, sizeof largest);
    if (type == ZMQ_SUB) zmq_setsockopt(socket, ZMQ_SUBSCRIBE, "", 0);
    if (zmq_bind(socket, address) != 0) {
        fprintf(stderr, "%s: %s\n", address, zmq_strerror(zmq_errno()));
        exit(2);
    }
    return socket;
}

int main(int argc, char **argv) {
    double speed = argc > 1 ? atof(argv[1]) : 1.0;
    if (argc == 3 || argc > 4 || !(speed > 0 && isfinite(speed))) {
        fprintf(stderr, "usage: %s [SPEED [SAMPLES COMMANDS]]\n", argv[0]);
        return 2;
    }
    unsigned long long identity;
    if (getrandom(&identity, sizeof identity, 0) != sizeof identity) return 1;
    char run[17];
    snprintf(run, sizeof run, "%016llx", identity);

    void *context = zmq_ctx_new();
    void *samples = listen_on(context, ZMQ_PUB, argc == 4 ? argv[2] : "tcp://127.0.0.1:5570");
    void *commands = listen_on(context, ZMQ_SUB, argc == 4 ? argv[3] : "tcp://127.0.0.1:5571");
    signal(SIGTERM, stop);
    signal(SIGINT, stop);
    signal(SIGHUP, stop);
    setvbuf(stdout, NULL, _IOLBF, 0);
    puts("ready");
    serve(samples, commands, run, PERIOD / speed);
    zmq_close(samples);
    zmq_close(commands);
    return zmq_ctx_term(context) != 0;
}
