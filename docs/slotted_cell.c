/* A slotted cell that takes its (p, K) from another program, over a pair of pipes (POSIX).
 *
 *   cc -O2 -o slotted_cell slotted_cell.c -lm
 *   ./slotted_cell 10 0.15 0.2 50000 mcra control AK --channels 10 --load 0.15 --error-prob 0.2
 *
 * It prints the mean backlog per channel, and its standard error by batch means.
 */
#define _XOPEN_SOURCE 700
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

enum { MAX_CHANNELS = 1024, BATCHES = 50 };

struct counts { int idle, single, collided, delivered; };

static void fail(const char *cause) {
    fprintf(stderr, "slotted_cell: %s\n", cause);
    exit(1);
}

/* Starts `command`, with its standard input and output joined to the two streams. */
static void start(char **command, FILE **to_station, FILE **from_station) {
    int down[2], up[2];
    if (pipe(down) || pipe(up)) fail("cannot make pipes");
    pid_t child = fork();
    if (child < 0) fail("cannot fork");
    if (child == 0) {
        dup2(down[0], STDIN_FILENO), dup2(up[1], STDOUT_FILENO);
        close(down[0]), close(down[1]), close(up[0]), close(up[1]);
        execvp(command[0], command);
        fail("cannot run the command");
    }
    close(down[0]), close(up[1]);
    signal(SIGPIPE, SIG_IGN);
    *to_station = fdopen(down[1], "w"), *from_station = fdopen(up[0], "r");
}

/* The events of a Poisson process in one slot, from its exponential gaps. */
static long arrivals(double rate) {
    long count = 0;
    for (double time = -log(1 - drand48()); time < rate; time -= log(1 - drand48())) count++;
    return count;
}

static struct counts play_slot(long active, int channels, double error_prob, double p, int replicas) {
    long load[MAX_CHANNELS] = {0}, sender[MAX_CHANNELS];
    for (long device = 0; device < active; device++) {
        if (drand48() >= p) continue;
        /* Selection sampling: every set of `replicas` channels is equally likely. */
        for (int channel = 0, left = replicas; left > 0; channel++)
            if (drand48() * (channels - channel) < left)
                load[channel]++, sender[channel] = device, left--;
    }
    struct counts slot = {0, 0, 0, 0};
    long heard[MAX_CHANNELS];
    for (int channel = 0; channel < channels; channel++) {
        slot.idle += load[channel] == 0;
        slot.single += load[channel] == 1;
        slot.collided += load[channel] > 1;
        if (load[channel] != 1 || drand48() < error_prob) continue;
        int known = 0; /* a device counts once, however many of its replicas get through */
        while (known < slot.delivered && heard[known] != sender[channel]) known++;
        if (known == slot.delivered) heard[slot.delivered++] = sender[channel];
    }
    return slot;
}

static void read_control(FILE *from_station, int channels, double *p, int *replicas) {
    if (fscanf(from_station, "%lf %d", p, replicas) != 2) fail("the station did not answer 'p K'");
    if (*replicas > channels) fail("the station was told of more channels than there are");
}

int main(int argc, char **argv) {
    if (argc < 6) fail("usage: slotted_cell CHANNELS LOAD ERROR_PROB SLOTS COMMAND...");
    int channels = atoi(argv[1]), replicas;
    double load = atof(argv[2]), error_prob = atof(argv[3]), p, sum = 0, squares = 0;
    long batch_slots = atol(argv[4]) / BATCHES, backlog = 0;
    if (channels < 1 || channels > MAX_CHANNELS) fail("CHANNELS must be from 1 to 1024");
    if (batch_slots < 1) fail("SLOTS must be at least 50");
    srand48(1);

    FILE *to_station, *from_station;
    start(argv + 5, &to_station, &from_station);
    read_control(from_station, channels, &p, &replicas);
    for (int batch = -1; batch < BATCHES; batch++) { /* batch -1 is the warm-up */
        double mean = 0;
        for (long step = 0; step < batch_slots; step++) {
            long active = backlog + arrivals(load * channels);
            struct counts slot = play_slot(active, channels, error_prob, p, replicas);
            backlog = active - slot.delivered;
            mean += (double)backlog / channels / batch_slots;

            fprintf(to_station, "%d %d %d %d\n", slot.idle, slot.single, slot.collided, slot.delivered);
            fflush(to_station); /* or both sides would wait for ever */
            read_control(from_station, channels, &p, &replicas);
        }
        if (batch >= 0) sum += mean, squares += mean * mean;
    }
    fclose(to_station);
    int status;
    if (wait(&status) < 0 || status != 0) fail("the station failed");
    double mean = sum / BATCHES;
    printf("%.6f %.6f\n", mean, sqrt(fmax(squares / BATCHES - mean * mean, 0) / (BATCHES - 1)));
    return 0;
}
