/*
 * cremactl watches a mount through its .crema folder, and controls it by the ioctls of
 * base/ioctls.h. commands.h lists what it can do.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "arguments.h"
#include "console.h"
#include "mount.h"

int main(int count, char **words)
{
    struct request request;

    console_init();
    if (!arguments_parse(count, words, &request))
        return EXIT_USAGE;
    bool succeeded = request.run(&request);
    mounts_forget();
    console_finish();
    if (fflush(stdout) != 0 || ferror(stdout))
        succeeded = complain("cannot write the output: %s", strerror(errno));
    return succeeded ? EXIT_SUCCESS : EXIT_FAILURE;
}
