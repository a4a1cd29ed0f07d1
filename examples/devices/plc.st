(* The PLC's side of plc.toml, in IEC 61131-3 Structured Text. Call it in every scan, after the PLC's own controller.

   msmpc drives the actuator only while the operator asks for it and the heartbeat counts. When the heartbeat stops,
   the PLC's own controller takes over and keeps the actuator until the operator asks again. Let that controller track
   Heat while Mode is 1, so that it takes over without a bump. Keep the interlocks downstream of Heat. *)
FUNCTION_BLOCK MsmpcHandover
VAR_INPUT
    Request : BOOL;          (* the operator's switch: a rising edge hands over to msmpc, FALSE takes back *)
    LocalHeat : REAL;        (* from the PLC's own controller, in percent *)
    Heartbeat : INT;         (* written by the bridge *)
    Timeout : TIME := T#3S;  (* 3 periods: the PLC takes over before the bridge would write the safe input *)
END_VAR
VAR_IN_OUT
    Command : INT;           (* written by the bridge, in tenths of a percent *)
END_VAR
VAR_OUTPUT
    Heat : REAL;             (* to the actuator, in percent *)
    Applied : INT;           (* read back by the bridge *)
    Mode : INT;              (* read by the bridge: 1 is auto, 0 is track *)
    Alive : BOOL;
END_VAR
VAR
    LastHeartbeat : INT;
    Watchdog : TOF;
    Asked : R_TRIG;
    Remote : BOOL;
END_VAR

Watchdog(IN := Heartbeat <> LastHeartbeat, PT := Timeout);
LastHeartbeat := Heartbeat;
Alive := Watchdog.Q;

Asked(CLK := Request);
Remote := (Remote OR Asked.Q) AND Request AND Alive;

IF Remote THEN
    Heat := LIMIT(0.0, INT_TO_REAL(Command) / 10.0, 100.0);
    Mode := 1;
ELSE
    Heat := LIMIT(0.0, LocalHeat, 100.0);
    Command := REAL_TO_INT(Heat * 10.0);  (* it holds from the handover until the bridge's first write *)
    Mode := 0;
END_IF;
Applied := REAL_TO_INT(Heat * 10.0);
END_FUNCTION_BLOCK
