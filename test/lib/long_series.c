/*
 * long_series.c
 *	  Feeds three made-up days to the command's series, and prints its points.
 *
 * The command holds 1 MB and half a core.  For one second at 10 s it holds 3 MB, and for one at
 * 100,000 s it holds 2 MB and eight cores.
 */
#include "../../contrib/cli/series.h"

int
main(void)
{
	static Series series;
	Micros cpu_time = 0;

	for (Micros now = SECOND / 4; now <= SECOND * 3 * 86400; now += SECOND / 4)
	{
		int64_t second = (now - 1) / SECOND;
		int64_t memory = second == 10 ? 3000000 : second == 100000 ? 2000000 : 1000000;

		cpu_time += second == 100000 ? 2 * SECOND : SECOND / 8;
		series_add(&series, now, memory, memory, cpu_time);
	}

	for (int i = 0; i < series.count; i++)
		printf("%lld %lld %f %f\n", (long long) (i * series.step / SECOND),
			   (long long) series.points[i].peak_memory, series.points[i].cpu_time / SECOND,
			   series.points[i].peak_cores);
	return 0;
}
