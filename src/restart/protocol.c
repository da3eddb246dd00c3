#include "restart/protocol.h"

#include <errno.h>
#include <stddef.h>
#include <string.h>

#define HEAD_BYTES offsetof(struct message, text)

void message_init(struct message *message, enum message_kind kind, uint32_t value)
{
    message->kind = kind;
    message->value = value;
    message->text[0] = '\0';
    message->text_bytes = 0;
    memset(message->fds, -1, sizeof(message->fds));
}

int protocol_send(int socket, const struct message *message)
{
    return message_send(socket, message, HEAD_BYTES + message->text_bytes, message->fds,
                        MAX_MESSAGE_FDS);
}

int protocol_send_value(int socket, enum message_kind kind, uint32_t value)
{
    return message_send(socket, (uint32_t[]){kind, value}, HEAD_BYTES, NULL, 0);
}

int protocol_send_text(int socket, enum message_kind kind, const char *text)
{
    struct message message;
    message_init(&message, kind, 0);
    message.text_bytes = strnlen(text, MESSAGE_TEXT_BYTES);
    memcpy(message.text, text, message.text_bytes);
    return protocol_send(socket, &message);
}

int protocol_receive(int socket, struct message *message)
{
    message_init(message, 0, 0);
    ssize_t size = message_receive(socket, message, HEAD_BYTES + MESSAGE_TEXT_BYTES, message->fds,
                                   MAX_MESSAGE_FDS);
    if (size < (ssize_t)HEAD_BYTES) {
        close_fds(message->fds, MAX_MESSAGE_FDS);
        return size < 0 ? (int)size : -EPROTO;
    }
    message->text_bytes = size - HEAD_BYTES;
    message->text[message->text_bytes] = '\0';
    return 0;
}

int protocol_expect(int socket, enum message_kind kind, struct message *message)
{
    int error = protocol_receive(socket, message);
    if (error || message->kind == kind)
        return error;
    close_fds(message->fds, MAX_MESSAGE_FDS);
    return -EPROTO;
}
