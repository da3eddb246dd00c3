#include "base/text.h"

#include <string.h>

int text_decode(const char *text, uint32_t *code)
{
    /* Below these, a character of that length has a shorter form. */
    static const uint32_t least[] = {[2] = 0x80, [3] = 0x800, [4] = 0x10000};
    const unsigned char *bytes = (const unsigned char *)text;

    *code = bytes[0];
    if (bytes[0] < 0x80)
        return 1;
    if (bytes[0] < 0xc2 || bytes[0] > 0xf4)
        return 0;
    int length = 2 + (bytes[0] >= 0xe0) + (bytes[0] >= 0xf0);
    *code &= 0x7f >> length;
    for (int i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        *code = *code << 6 | (bytes[i] & 0x3f);
    }
    bool is_surrogate = *code >= 0xd800 && *code <= 0xdfff;
    return *code >= least[length] && *code <= 0x10ffff && !is_surrogate ? length : 0;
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
