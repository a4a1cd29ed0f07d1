/* A routine step of the daemon: one call from a sample's bytes to its command's.
 *
 * A plant's samples differ only in their numbers, and so do the commands. So no message is parsed here. A frame is
 * compared with a pattern, which is a sample that Python has checked, and the numbers of a command are overwritten.
 * The binding reads this struct as it does those of core.h, and sets the pointers.
 */
#ifndef MSMPC_ROUTINE_H
#define MSMPC_ROUTINE_H

#include "../core.h"

/* The step was taken and `reply` answers it; or it was taken and needs another command; or nothing was done. */
enum { MSMPC_ANSWERED, MSMPC_DECIDED, MSMPC_UNMATCHED };

typedef struct {
    int numbers;    /* in a sample */
    int most_bytes; /* of a frame */
    int k_at;       /* where the reply has the last byte of k */
    int k_bytes;
    int slice;      /* of a solve, between two looks at the clock */
    int steps;      /* that are recorded */
    real k;         /* of the last step */
    real k_end;     /* from which on k no longer fits in the reply */
    real allowance; /* seconds for a step */
    const msmpc_tables *tables;
    msmpc_core_state *state;
    msmpc_sample *sample;
    msmpc_command *command;
    const char *pattern;
    const int *between; /* [numbers+1][2] where the bytes before each number, and after the last, start and end */
    real **places;      /* [numbers] where each goes */
    real *heading;      /* [3] the places of k, of t, and of a number that the design has no use for */
    char *reply;
    const int *plan_at;   /* [inputs][2] where the reply has each input, and the first entry of its plan */
    const real *max_move; /* [inputs] as the reply states it */
    real *seconds;        /* [steps][3] from the call until the sample was read, the solve began and it ended */
    real *inputs;         /* [steps][inputs] */
    int *verdicts;        /* [steps][limits] */
} msmpc_routine;

MSMPC_API int msmpc_routine_answer(msmpc_routine *r, const unsigned char *frame, int length);
/* Once the reply is sent: prepare the next step, and record this one. Gives whether there is news for the host. */
MSMPC_API int msmpc_routine_prepare(msmpc_routine *r);

#endif
