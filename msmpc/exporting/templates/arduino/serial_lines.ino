// The controller on a 32-bit board, with one step in every {{ "%g" % design.period }} s. Copy this sketch, and connect
// your plant in readSensors and writeActuators.
//
// After each step it sends the readings, the inputs and the status as a line of name:value,name:value, which
// `msmpc bridge` reads with device.toml. It takes such lines too: a parameter such as NAME.setpoint:50, rearm:1 to clear
// a shutdown, or a reading for the next step, with which a simulated plant can stand in for the sensors.
#include <Arduino.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <{{ prefix }}.h>

// ---- Your plant ----

// Fill in the readings, in the problem's units. One that stays NAN is missing, and without any the inputs are safe.
void readSensors(msmpc_real *measured) {
  (void)measured;
{% for name in problem.outputs | list + problem.disturbances | list %}
  // measured[MSMPC_{{ "OUTPUT" if name in problem.outputs else "DISTURBANCE" }}_{{ constants[name] }}] = ...;
{% endfor %}
}

// Apply the inputs, which are always within their bounds.
void writeActuators(const msmpc_real *inputs) {
  (void)inputs;
{% for name in problem.inputs %}
  // ... = inputs[MSMPC_INPUT_{{ constants[name] }}];
{% endfor %}
}

// ---- The serial line ----

const unsigned long BAUD = 115200;
const uint64_t CHARACTER_MICROS = 11000000 / BAUD;  // at this pace, writing never waits for the port
const char *const FIELDS[MSMPC_MEASURED + MSMPC_INPUTS] = { {{- fields.values() | map("c_string") | join(", ") -}} };
// A parameter's field has its name, unless that name could not stand in a line.
const char *const PARAMETERS[MSMPC_PARAMETERS] = {
{% for name in parameter_fields %}
  {{ name | c_string }},
{% endfor %}
};

msmpc_state controller;
msmpc_real readings[MSMPC_MEASURED];
char incoming[{{ longest_line }}], outgoing[{{ longest_line }}];
size_t received = 0, sent = 0, composed = 0;
unsigned long refusals = 0;

// Add a field to the outgoing line, with seven digits. A small board's printf has no floating point.
void addField(const char *name, double value) {
  char number[32] = "nan";
  if (value == floor(value) && fabs(value) < 1e9) {
    snprintf(number, sizeof number, "%ld", (long)value);
  } else if (isfinite(value)) {
    const int exponent = (int)floor(log10(fabs(value)));
    const long digits = lround(fabs(value) / pow(10, exponent) * 1e6);
    snprintf(number, sizeof number, "%s%d.%06de%d", value < 0 ? "-" : "", (int)(digits / 1000000 % 100),
             (int)(digits % 1000000), (int)(short)exponent);
  }
  composed += (size_t)snprintf(outgoing + composed, sizeof outgoing - composed, "%s:%s,", name, number);
}

void composeLine(const msmpc_real *inputs, int status) {
  sent = composed = 0;
  for (int i = 0; i < MSMPC_MEASURED; i++) addField(FIELDS[i], readings[i]);
  for (int j = 0; j < MSMPC_INPUTS; j++) addField(FIELDS[MSMPC_MEASURED + j], inputs[j]);
  addField({{ own.status | c_string }}, status);
  addField({{ own.refused | c_string }}, (double)refusals);
  addField({{ own.mode | c_string }}, 0);  // to the bridge: this board is in charge
  outgoing[composed - 1] = '\n';
}

// Return whether the field was accepted.
bool takeField(char *field) {
  char *colon = strchr(field, ':'), *end;
  if (colon == NULL) return false;
  *colon = '\0';
  const msmpc_real value = (msmpc_real)strtod(colon + 1, &end);
  if (end == colon + 1 || end[strspn(end, " ")] != '\0') return false;
  field += strspn(field, " ");
  for (int i = 0; i < MSMPC_MEASURED; i++)
    if (strcmp(field, FIELDS[i]) == 0) {
      readings[i] = value;
      return true;
    }
  for (int i = 0; i < MSMPC_PARAMETERS; i++)
    if (strcmp(field, PARAMETERS[i]) == 0) return msmpc_set(&controller, i, value) == MSMPC_ACCEPTED;
  return strcmp(field, {{ own.rearm | c_string }}) == 0 && value == 1 && msmpc_rearm(&controller) == MSMPC_ACCEPTED;
}

void takeCharacter(char character) {
  if (character != '\n' && character != '\r') {
    if (received < sizeof incoming) incoming[received++] = character;
    return;
  }
  if (received < sizeof incoming) {
    incoming[received] = '\0';
    for (char *field = strtok(incoming, ","); field != NULL; field = strtok(NULL, ",")) refusals += !takeField(field);
  } else {  // a line that was cut short could hold a number that was cut short
    refusals++;
  }
  received = 0;
}

// ---- The loop ----

const uint64_t PERIOD_NANOS = (uint64_t)(MSMPC_PERIOD * 1e9 + 0.5);
uint64_t nowMicros = 0, sentAtMicros = 0, dueNanos = 0;
uint32_t lastMicros;

void forgetReadings() {
  for (int i = 0; i < MSMPC_MEASURED; i++) readings[i] = NAN;
}

void setup() {
  Serial.begin(BAUD);
  msmpc_init(&controller);
  forgetReadings();
  lastMicros = (uint32_t)micros();
}

void loop() {
  const uint32_t tick = (uint32_t)micros();  // it wraps after 71 minutes, so only its changes are added up
  nowMicros += (uint32_t)(tick - lastMicros);
  lastMicros = tick;

  if (Serial.available() > 0) takeCharacter((char)Serial.read());
  if (sent < composed && nowMicros - sentAtMicros >= CHARACTER_MICROS) {
    Serial.write((uint8_t)outgoing[sent++]);
    sentAtMicros = nowMicros;
  }
  if (1000 * nowMicros < dueNanos) return;

  const uint64_t periods = 1 + (1000 * nowMicros - dueNanos) / PERIOD_NANOS;  // more than 1 after an overrun
  msmpc_real inputs[MSMPC_INPUTS];
  dueNanos += periods * PERIOD_NANOS;
  readSensors(readings);
  const int status = msmpc_feedback(&controller, readings, NULL, NULL, (int)periods, inputs);
  writeActuators(inputs);
  msmpc_prepare(&controller);
  if (sent == composed) composeLine(inputs, status);  // a loop that is faster than the line reports some steps only
  forgetReadings();
}
