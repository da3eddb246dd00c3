#include "fuzz.h"

#include <locale.h>
#include <sys/mman.h>
#include <unistd.h>
#include <wchar.h>
#include <wctype.h>

enum {
    CAPTURED_BYTES = 1 << 14
};

static struct {
    FILE *real_stdout, *real_stderr;
    char output[CAPTURED_BYTES], errors[CAPTURED_BYTES];
} capture;

void fuzz_fail(const char *file, int line, const char *condition)
{
    dprintf(STDERR_FILENO, "%s:%d: not true: %s\n", file, line, condition);
    abort();
}

char *copy_text(const void *data, size_t size)
{
    char *text = calloc(1, size + 1);
    require(text);
    return memcpy(text, data, size);
}

struct arguments arguments_from_lines(const void *data, size_t size)
{
    struct arguments arguments = {1, {strdup("program")}};
    char *text = copy_text(data, size);

    for (char *rest = text; rest && *rest && arguments.count < MAX_ARGUMENTS;) {
        const char *line = strsep(&rest, "\n");
        arguments.values[arguments.count++] = copy_text(line, strlen(line));
    }
    free(text);
    return arguments;
}

void arguments_free(struct arguments *arguments)
{
    for (int i = 0; i < arguments->count; i++)
        free(arguments->values[i]);
}

const char *memory_file_fill(struct memory_file *file, const void *data, size_t size)
{
    if (!file->path[0]) {
        file->fd = memfd_create("input", MFD_CLOEXEC);
        snprintf(file->path, sizeof(file->path), "/proc/self/fd/%d", file->fd);
    }
    require(pwrite(file->fd, data, size, 0) == (ssize_t)size);
    require(ftruncate(file->fd, (off_t)size) == 0);
    return file->path;
}

void capture_begin(void)
{
    if (!capture.real_stderr) {
        /* On a terminal cremasim would add its progress to what is captured. */
        if (isatty(STDERR_FILENO)) {
            fputs("Send standard error to a file or a pipe.\n", stderr);
            _exit(EXIT_FAILURE);
        }
        require(setlocale(LC_CTYPE, "C.UTF-8"));
        capture.real_stdout = stdout;
        capture.real_stderr = stderr;
    }
    capture.errors[0] = '\0';
    stdout = fmemopen(capture.output, CAPTURED_BYTES, "w");
    stderr = fmemopen(capture.errors, CAPTURED_BYTES, "w");
    require(stdout && stderr);
}

void capture_end(bool failed)
{
    static wchar_t line[CAPTURED_BYTES];

    fclose(stdout);
    fclose(stderr);
    stdout = capture.real_stdout;
    stderr = capture.real_stderr;

    size_t length = mbstowcs(line, capture.errors, CAPTURED_BYTES);
    require(failed ? length > 1 && length < CAPTURED_BYTES : length == 0);
    for (size_t i = 0; i < length; i++)
        require(i + 1 < length ? iswprint(line[i]) != 0 : line[i] == L'\n');
}
