/*
 * An example plug-in: a journal of the changes made through a mount, one JSON object a line.
 *
 *     cc -shared -fPIC -o journal.so journal.c
 *     cremafs /slow /fast -o writer=journal.so,writer_arg=/var/log/changes.jsonl
 *
 * A line is written after its change, and before the program hears of success. Lines that cannot be
 * written, as on a full disk, are kept, and further changes are refused until they have been.
 */
#include <crema/plugin.h>

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <locale.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
#include <wchar.h>

struct change_journal {
    int fd;
    void (*log)(const char *message);
    locale_t utf8;

    pthread_mutex_t lock; /* guards the rest */
    FILE *backlog;        /* in memory, at `text` */
    char *text;
    size_t size, written;
};

/* The length of the UTF-8 character at `text` if JSON can hold it as it is, or else 0. */
static int plain_length(const char *text)
{
    wchar_t code;
    int length = (int)mbrtowc(&code, text, strlen(text), &(mbstate_t){0});
    if (length < 0 || code > 0x10ffff) /* glibc reads on past the end of Unicode */
        return 0;
    /* The last two ranges are Unicode's own line breaks, and marks that turn the writing round. */
    int is_unsafe = code < ' ' || code == '"' || code == '\\' || (code >= 0x7f && code < 0xa0) ||
                    (code >= 0x2028 && code <= 0x202e) || (code >= 0x2066 && code <= 0x2069);
    return is_unsafe ? 0 : length;
}

/* Other bytes above 0x7f become \udcNN, which Python's os.fsencode turns back into them. */
static void print_name(FILE *out, const char *key, const char *name)
{
    if (!name)
        return;
    fprintf(out, ",\"%s\":\"", key);
    for (const unsigned char *at = (const unsigned char *)name; *at;) {
        int length = plain_length((const char *)at);
        if (length)
            fwrite(at, 1, length, out);
        else
            fprintf(out, "\\u%s%02x", *at < 0x80 ? "00" : "dc", *at);
        at += length ? length : 1;
    }
    fputc('"', out);
}

static void print_number(FILE *out, const char *key, uint64_t number)
{
    fprintf(out, ",\"%s\":%" PRIu64, key, number);
}

static const char *kind_name(uint32_t kind)
{
    static const char *const names[] = {
        [CREMA_OP_WRITE] = "write",
        [CREMA_OP_ALLOCATE] = "allocate",
        [CREMA_OP_ATTRIBUTES] = "attributes",
        [CREMA_OP_SET_XATTR] = "set_xattr",
        [CREMA_OP_REMOVE_XATTR] = "remove_xattr",
        [CREMA_OP_CREATE] = "create",
        [CREMA_OP_MKDIR] = "mkdir",
        [CREMA_OP_SYMLINK] = "symlink",
        [CREMA_OP_LINK] = "link",
        [CREMA_OP_RENAME] = "rename",
        [CREMA_OP_UNLINK] = "unlink",
        [CREMA_OP_RMDIR] = "rmdir",
    };
    return kind < sizeof(names) / sizeof(names[0]) && names[kind] ? names[kind] : "other";
}

static void print_op(FILE *out, const struct crema_op *op, int error)
{
    fprintf(out, "{\"time\":%jd,\"kind\":\"%s\"", (intmax_t)time(NULL), kind_name(op->kind));
    print_name(out, "path", op->path);
    print_name(out, "new_path", op->new_path);
    print_name(out, "name", op->name);
    if (op->kind == CREMA_OP_WRITE || op->kind == CREMA_OP_ALLOCATE) {
        print_number(out, "offset", op->offset);
        print_number(out, "size", op->size);
    } else if (op->kind == CREMA_OP_ATTRIBUTES && op->flags & CREMA_SET_SIZE) {
        print_number(out, "size", op->size);
    }
    print_number(out, "uid", op->caller_uid);
    if (error)
        print_number(out, "errno", -error);
    fputs("}\n", out);
}

/* Called with the lock. Once a line has been lost for want of memory, this fails for good. */
static int write_backlog(struct change_journal *journal)
{
    if (fflush(journal->backlog) != 0 || ferror(journal->backlog))
        return -ENOMEM;
    while (journal->written < journal->size) {
        ssize_t count =
            write(journal->fd, journal->text + journal->written, journal->size - journal->written);
        if (count < 0)
            return -errno;
        journal->written += count;
    }
    journal->written = 0;
    return fseek(journal->backlog, 0, SEEK_SET) == 0 ? 0 : -errno;
}

static int before(void *state, const struct crema_op *op)
{
    struct change_journal *journal = state;
    (void)op;
    pthread_mutex_lock(&journal->lock);
    int error = write_backlog(journal);
    pthread_mutex_unlock(&journal->lock);
    return error;
}

static void after(void *state, const struct crema_op *op, int error)
{
    struct change_journal *journal = state;
    pthread_mutex_lock(&journal->lock);
    locale_t previous = uselocale(journal->utf8); /* for this thread alone */
    print_op(journal->backlog, op, error);
    uselocale(previous);
    if (write_backlog(journal) < 0)
        journal->log("the journal cannot be written; changes are refused until it can");
    pthread_mutex_unlock(&journal->lock);
}

static void stop(void *state)
{
    struct change_journal *journal = state;
    if (journal->backlog) {
        if (write_backlog(journal) < 0)
            journal->log("the journal's last lines are lost");
        fclose(journal->backlog);
    }
    if (journal->utf8)
        freelocale(journal->utf8);
    close(journal->fd);
    free(journal->text);
    free(journal);
}

static int start(const struct crema_plugin_setup *setup, void **state)
{
    int fd = open(setup->argument, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0) {
        int error = -errno;
        setup->log("writer_arg must name a file that the journal can be written to");
        return error;
    }
    struct change_journal *journal = calloc(1, sizeof(*journal));
    if (!journal) {
        close(fd);
        return -ENOMEM;
    }
    journal->fd = fd;
    journal->log = setup->log;
    pthread_mutex_init(&journal->lock, NULL);
    journal->backlog = open_memstream(&journal->text, &journal->size);
    journal->utf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", 0);
    if (!journal->utf8)
        setup->log("the journal needs the locale C.UTF-8");
    if (!journal->backlog || !journal->utf8) {
        int error = journal->backlog ? -ENOENT : -ENOMEM;
        stop(journal);
        return error;
    }
    *state = journal;
    return 0;
}

const struct crema_plugin crema_plugin = {
    .version = CREMA_PLUGIN_VERSION,
    .struct_size = sizeof(struct crema_plugin),
    .start = start,
    .before = before,
    .after = after,
    .stop = stop,
};
