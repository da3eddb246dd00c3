#include "base/text.h"

#include <locale.h>
#include <string.h>
#include <wchar.h>
#include <wctype.h>

static locale_t utf8; /* stays 0 on a system without this locale, where only ASCII is text */

/* At the start, since a daemon may be out of descriptors by its first name that is not ASCII. */
static void __attribute__((constructor)) load_locale(void)
{
    utf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", 0);
}

int text_decode(const char *text, uint32_t *code)
{
    *code = (unsigned char)*text;
    if (*code < 0x80 || !utf8)
        return *code < 0x80;
    wchar_t character;
    locale_t previous = uselocale(utf8);
    int length = (int)mbrtowc(&character, text, strnlen(text, 4), &(mbstate_t){0});
    uselocale(previous);
    if (length < 0 || character > 0x10ffff) /* glibc reads on past the end of Unicode */
        return 0;
    *code = character;
    return length;
}

uint32_t text_lower(uint32_t code)
{
    return utf8 ? towlower_l(code, utf8) : towlower(code);
}

size_t text_blank_length(const char *text)
{
    uint32_t code;
    int length = text_decode(text, &code);
    bool is_blank = code == ' ' || code == '\t' || code == '\f' || code == '\v' || code == 0xa0 ||
                    (code >= 0x2000 && code <= 0x200b) || code == 0x202f || code == 0x3000 ||
                    code == 0xfeff;
    return is_blank ? length : 0;
}

bool text_is_control(uint32_t code)
{
    return code < ' ' || (code >= 0x7f && code < 0xa0) || code == 0x61c || code == 0x200e ||
           code == 0x200f || (code >= 0x2028 && code <= 0x202e) ||
           (code >= 0x2066 && code <= 0x2069);
}

char *text_escape(const char *text, char *out, size_t size)
{
    size_t used = 0;
    while (*text && used + TEXT_ESCAPE_BYTES < size) {
        uint32_t code;
        int length = text_decode(text, &code);
        if (length == 0 || text_is_control(code) || code == '\\') {
            used += snprintf(out + used, size - used, "\\x%02x", (unsigned char)*text++);
            continue;
        }
        memcpy(out + used, text, length);
        used += length;
        text += length;
    }
    out[used] = '\0';
    return out;
}
