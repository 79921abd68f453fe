// Preloaded into one test server, this adds to its wall clock the microseconds
// in the file that $TAGEVICT_CLOCK_FILE names. Its monotonic clock is untouched.
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

static const int64_t none;
static const volatile int64_t *shift = &none;

__attribute__((constructor)) static void map_shift(void) {
	int file = open(getenv("TAGEVICT_CLOCK_FILE"), O_RDONLY);
	shift = mmap(NULL, sizeof *shift, PROT_READ, MAP_SHARED, file, 0);
	close(file);
}

static int64_t shifted_micros(void) {
	struct timespec now;
	syscall(SYS_clock_gettime, CLOCK_REALTIME, &now);
	return now.tv_sec * 1000000 + now.tv_nsec / 1000 + *shift;
}

int gettimeofday(struct timeval *out, void *zone) {
	int64_t micros = shifted_micros();
	*out = (struct timeval){micros / 1000000, micros % 1000000};
	return 0;
}

time_t time(time_t *out) {
	time_t seconds = shifted_micros() / 1000000;
	if (out) *out = seconds;
	return seconds;
}
