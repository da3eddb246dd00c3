/*
 * cremasim's trace formats. A refusal is one line of text. A trace that is taken has its pages
 * numbered in order. Other line ends, a byte-order mark or UTF-16 change nothing.
 */
#include "fuzz.h"

#include "cremasim/formats.h"

enum {
    KEPT_PAGES = 4
};

typedef int append_fn(struct trace *trace, uint64_t file, uint64_t first, uint64_t count);
append_fn __real_trace_append, __wrap_trace_append;

static uint64_t digest; /* of every run of pages, and of the outcome */

static void mix(uint64_t number)
{
    digest = (digest ^ digest >> 29 ^ number) * UINT64_C(0x9e3779b97f4a7c15);
}

/* One line may ask for millions of pages, which would take all the fuzzer's time. */
int __wrap_trace_append(struct trace *trace, uint64_t file, uint64_t first, uint64_t count)
{
    require(count <= 1 << 24 && (count == 0 || first + (count - 1) >= first));
    mix(file), mix(first), mix(count);
    return __real_trace_append(trace, file, first, count < KEPT_PAGES ? count : KEPT_PAGES);
}

static uint64_t digest_of(const void *text, size_t size, enum format format, uint64_t page_bytes)
{
    static struct memory_file file;
    struct trace trace = {0};
    uint32_t pages = 0;

    digest = 0;
    capture_begin();
    int error = read_trace(memory_file_fill(&file, text, size), format, page_bytes, &trace);
    capture_end(error < 0);
    require(error || (trace.request_count > 0 && trace.page_bytes > 0));
    for (uint32_t i = 0; i < trace.request_count; i++) {
        require(trace.requests[i] <= pages);
        pages += trace.requests[i] == pages;
    }
    require(pages == trace.page_count);
    mix(error), mix(pages), mix(trace.page_bytes);
    trace_destroy(&trace);
    return digest;
}

/* Plain ASCII with LF, in which a mark cannot make a line too long. */
static bool is_clean(const uint8_t *text, size_t size)
{
    for (size_t i = 0; i < size; i++)
        if ((text[i] < ' ' && text[i] != '\n' && text[i] != '\t') || text[i] > '~')
            return false;
    return size < MAX_LINE_BYTES / 2;
}

/* Returns the new size, which is at most 4 * size + 3. */
static size_t save_again(const uint8_t *text, size_t size, unsigned way, char *saved)
{
    static const struct {
        const char *mark, *line_end;
        size_t unit_bytes, low_byte;
    } ways[] = {{"", "\r", 1, 0},
                {"\xef\xbb\xbf", "\r\n", 1, 0},
                {"\xff\xfe", "\r\n", 2, 0},
                {"\xfe\xff", "\n", 2, 1}};
    char *end = stpcpy(saved, ways[way].mark);

    for (size_t i = 0; i < size; i++) {
        const char character[] = {(char)text[i], '\0'};
        for (const char *at = text[i] == '\n' ? ways[way].line_end : character; *at; at++) {
            memset(end, 0, ways[way].unit_bytes);
            end[ways[way].low_byte] = *at;
            end += ways[way].unit_bytes;
        }
    }
    return end - saved;
}

/* The first byte chooses the options and the way of saving. "0" leaves the defaults. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const uint64_t page_sizes[] = {0, 1, 1000, 1 << 30};
    static char saved[2 * MAX_LINE_BYTES];

    if (size-- == 0)
        return 0;
    unsigned choice = *data++ ^ '0';
    unsigned way = choice % 4;
    uint64_t page_bytes = page_sizes[choice / 4 % 4];
    enum format format = choice / 16 % FORMAT_COUNT;

    uint64_t expected = digest_of(data, size, format, page_bytes);
    if (is_clean(data, size))
        require(digest_of(saved, save_again(data, size, way, saved), format, page_bytes) ==
                expected);
    return 0;
}
