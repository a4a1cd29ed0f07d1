// An Arduino's side of ../arduino.toml: a TMP36 on A0, a heater's driver on pin 3, a switch from pin 2 to ground.
//
// It sends   T:21.50,heat:40.00,mode:1   five times a period, and takes   heat:40,beat:17
// The heater is off while the switch is closed, once the heartbeat has stopped, and whenever it is too hot.

const int SENSOR_PIN = A0, HEATER_PIN = 3, LOCAL_PIN = 2;
const unsigned long REPORT_MS = 200;
const unsigned long WATCHDOG_MS = 5000;  // 5 periods: the bridge follows its last plan for 3
const float TOO_HOT = 85.0;              // degrees Celsius

char line[64];
size_t length = 0;
bool overflowed = false;

float wanted = 0.0;  // percent
long lastBeat = -1;
bool alive = false;
unsigned long beatAt = 0, reportedAt = 0;

void takeField(char *field) {
  char *colon = strchr(field, ':'), *end;
  if (colon == NULL) return;
  *colon = '\0';
  float value = strtod(colon + 1, &end);
  if (end == colon + 1 || *end != '\0' || isnan(value)) return;
  if (strcmp(field, "heat") == 0) {
    wanted = constrain(value, 0.0, 100.0);
  } else if (strcmp(field, "beat") == 0 && (long)value != lastBeat) {
    lastBeat = (long)value;
    beatAt = millis();
    alive = true;
  }
}

void takeCharacter(char c) {
  if (c == '\n') {
    line[length] = '\0';
    if (!overflowed) {  // a line that was cut short could hold a number that was cut short
      for (char *field = strtok(line, ",\r"); field != NULL; field = strtok(NULL, ",\r")) takeField(field);
    }
    length = 0;
    overflowed = false;
  } else if (length + 1 < sizeof line) {
    line[length++] = c;
  } else {
    overflowed = true;
  }
}

void setup() {
  pinMode(HEATER_PIN, OUTPUT);
  pinMode(LOCAL_PIN, INPUT_PULLUP);
  Serial.begin(115200);
}

void loop() {
  while (Serial.available() > 0) takeCharacter(Serial.read());
  if (millis() - beatAt > WATCHDOG_MS) alive = false;

  float temperature = analogRead(SENSOR_PIN) * (500.0 / 1024.0) - 50.0;
  bool automatic = digitalRead(LOCAL_PIN) == HIGH;
  if (!automatic || !alive) wanted = 0.0;  // so that no old command acts when control resumes
  float heat = temperature < TOO_HOT ? wanted : 0.0;
  analogWrite(HEATER_PIN, (int)(heat * 2.55 + 0.5));

  if (millis() - reportedAt >= REPORT_MS) {
    reportedAt = millis();
    Serial.print("T:");
    Serial.print(temperature);
    Serial.print(",heat:");
    Serial.print(heat);
    Serial.print(",mode:");
    Serial.println(automatic ? 1 : 0);
  }
}
