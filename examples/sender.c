/* Sends ten measurements to a node that runs burst.toml. It needs libzmq and nothing else.
 *
 *     cc sender.c -o sender -lzmq && ./sender tcp://127.0.0.1:5555
 */
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

enum { MAP = 0x80, LIST = 0x90, TEXT = 0xa0, DOUBLE = 0xcb, UINT64 = 0xcf }; /* msgpack's tags */

/* Each of these writes one value at `at`, and returns its end. */
static uint8_t *put_word(uint8_t *at, uint8_t tag, uint64_t bits)
{
    *at++ = tag;
    for (int shift = 56; shift >= 0; shift -= 8)
        *at++ = (uint8_t)(bits >> shift);
    return at;
}

static uint8_t *put_double(uint8_t *at, double value)
{
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return put_word(at, DOUBLE, bits);
}

static uint8_t *put_text(uint8_t *at, const char *text) /* of at most 31 bytes */
{
    size_t length = strlen(text);
    *at++ = (uint8_t)(TEXT | length);
    memcpy(at, text, length);
    return at + length;
}

static int send_step(void *socket, uint64_t run, uint64_t k, const char *mode, double y)
{
    uint8_t message[128], *at = message;
    *at++ = MAP | 4;
    at = put_word(put_text(at, "run"), UINT64, run);
    at = put_word(put_text(at, "k"), UINT64, k);
    at = put_text(put_text(at, "mode"), mode);
    at = put_text(at, "y");
    *at++ = LIST | 1;
    at = put_double(at, y);
    return zmq_send(socket, "meas", 4, ZMQ_SNDMORE) >= 0
        && zmq_send(socket, message, (size_t)(at - message), 0) >= 0;
}

int main(int argc, char **argv)
{
    void *context = zmq_ctx_new(), *socket = zmq_socket(context, ZMQ_XPUB);
    int linger = 1000, size = 0;
    char event[16];
    zmq_setsockopt(socket, ZMQ_LINGER, &linger, sizeof linger);
    int ok = zmq_bind(socket, argc > 1 ? argv[1] : "tcp://127.0.0.1:5555") == 0;

    /* What is sent before the node has subscribed is lost. */
    while (ok && !(size == 5 && memcmp(event, "\1meas", 5) == 0))
        ok = (size = zmq_recv(socket, event, sizeof event, 0)) >= 0;

    uint64_t run = (uint64_t)time(NULL); /* by which the node knows of a restart */
    for (uint64_t k = 0; ok && k < 10; k++)
        ok = send_step(socket, run, k, "received", 0.5 * (double)k);

    if (!ok)
        fprintf(stderr, "sender: %s\n", zmq_strerror(zmq_errno()));
    zmq_close(socket);
    zmq_ctx_term(context);
    return !ok;
}
