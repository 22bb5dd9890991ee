/* Preloaded into a Python process, this hands its video ioctls to a Python function. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdarg.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Returns 0 when it has answered, an errno to fail, or -1 for a file that is not its own. */
int (*coatwave_video_hook)(int file, unsigned request, void *argument);

int ioctl(int file, unsigned long request, ...) {
    va_list rest;
    va_start(rest, request);
    void *argument = va_arg(rest, void *);
    va_end(rest);

    char family = request >> 8;
    if (coatwave_video_hook && (family == 'V' || family == 'u')) {
        int result = coatwave_video_hook(file, request, argument);
        if (result >= 0) {
            errno = result;
            return result ? -1 : 0;
        }
    }
    return syscall(SYS_ioctl, file, request, argument);
}
