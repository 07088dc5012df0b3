/*
 * probe_script.c
 *	  The shell functions that the probe defines on a box.
 *
 * They are POSIX sh, and run no program but df.  "read" costs a system call for
 * each byte, so they read the heads of files only.  Each adds sections to "out".
 */
#include "postgres.h"

#include "probe/probe_script.h"

/* clang-format off */

/* A file's first line under a name, and its lines that start with two keys, up to the second. */
static const char basics[] =
	"exec 2>/dev/null; LC_ALL=C; export LC_ALL\n"
	"line() { read -r text <\"$2\" && out=\"$out|$1 $text\"; }\n"
	"lines() {\n"
	"  while read -r key text; do\n"
	"    case $key in $2|$3) out=\"$out|$key $text\";; esac\n"
	"    case $key in $3) break;; esac\n"
	"  done <\"$1\"\n"
	"}\n"
	"say() { printf '\\n%s\\n' \"$tag $1\"; }\n";

/*
 * Only what has a "device" is counted, since bridges, veths, partitions, dm, md
 * and loop devices pass their traffic on to one.  A container has no such
 * interface, so there it is that of the default route.
 *
 * The shell does these sums, which keeps an answer short with any number of
 * devices.  A bad operand would end it, and one with 32-bit numbers would lie.
 */
static const char devices[] =
	"find_devices() {\n"
	"  nics= disks= numbers=\n"
	"  for path in /sys/class/net/*/device; do [ -e \"$path\" ] && nics=\"$nics ${path%/*}\"; done\n"
	"  [ \"$nics\" ] || while read -r key text rest; do\n"
	"    [ \"$text\" = 00000000 ] && nics=\" /sys/class/net/$key\" && break\n"
	"  done < /proc/net/route\n"
	"  for path in /sys/block/*/device; do\n"
	"    case ${path%/*} in */nvme*c*n*) continue;; esac\n"
	"    read -r text <\"${path%/*}/dev\" && disks=\"$disks ${path%/*}\" numbers=\"$numbers $text \"\n"
	"  done\n"
	"}\n"
	"add() {\n"
	"  case $1:$2 in :*|*:|*[!0-9:]*) return 1;; esac\n"
	"  inward=$(($inward + $1)) outward=$(($outward + $2))\n"
	"}\n"
	"[ $((65536 * 65536)) = 4294967296 ] || add() { return 1; }\n"
	"network() {\n"
	"  inward=0 outward=0\n"
	"  for path in $nics; do\n"
	"    read -r a <\"$path/statistics/rx_bytes\" && read -r b <\"$path/statistics/tx_bytes\" &&\n"
	"      add \"$a\" \"$b\" || return\n"
	"  done\n"
	"  [ \"$nics\" ] && out=\"$out|net $inward $outward\"\n"
	"}\n"
	"sectors() {\n"
	"  inward=0 outward=0\n"
	"  for path in $disks; do\n"
	"    read -r rest rest a rest rest rest b rest <\"$path/stat\" && add \"$a\" \"$b\" || return\n"
	"  done\n"
	"  [ \"$disks\" ] && out=\"$out|sectors $inward $outward\"\n"
	"}\n";

/*
 * A limit file at the top of /sys/fs/cgroup means that we are in a container.
 * Cgroup v1 spells "none" as 19 digits for memory, and as -1 for CPU.
 */
static const char container[] =
	"cgroup_io() {\n"
	"  inward=0 outward=0\n"
	"  while read -r key a b rest; do\n"
	"    case \"$numbers $a\" in\n"
	"      *\" $key \"*rbytes=*) add \"${a#*=}\" \"${b#*=}\";;\n"
	"      *\" $key \"*Read) add \"$b\" 0;;\n"
	"      *\" $key \"*Write) add 0 \"$b\";;\n"
	"    esac || return\n"
	"  done <\"$1\" && [ \"$disks\" ] && out=\"$out|io $inward $outward\"\n"
	"}\n"
	"cgroup2() {\n"
	"  [ \"$text\" != max ] && line usage $1/memory.current &&\n"
	"    lines $1/memory.stat - inactive_file\n"
	"  line quota $1/cpu.max\n"
	"  lines $1/cpu.stat - usage_usec\n"
	"  cgroup_io $1/io.stat\n"
	"}\n"
	"cgroup1() {\n"
	"  limited=\n"
	"  [ ${#text} -lt 19 ] && limited=yes && line usage $1/memory/memory.usage_in_bytes &&\n"
	"    lines $1/memory/memory.stat - total_inactive_file\n"
	"  line quota $1/cpu/cpu.cfs_quota_us && [ \"$text\" != -1 ] && limited=yes &&\n"
	"    line period $1/cpu/cpu.cfs_period_us\n"
	"  [ \"$limited\" ] || return\n"
	"  line usage_nsec $1/cpuacct/cpuacct.usage\n"
	"  cgroup_io $1/blkio/blkio.throttle.io_service_bytes\n"
	"}\n";

/* "wait" lets the shell forget its last job. */
static const char box[] =
	"answer() {\n"
	"  out=\n"
	"  line load /proc/loadavg\n"
	"  line cpus /sys/devices/system/cpu/online\n"
	"  lines /proc/meminfo MemTotal: MemAvailable:\n"
	"  if line limit /sys/fs/cgroup/memory.max; then cgroup2 /sys/fs/cgroup\n"
	"  elif line limit /sys/fs/cgroup/memory/memory.limit_in_bytes; then cgroup1 /sys/fs/cgroup\n"
	"  fi\n"
	"  line uptime /proc/uptime\n"
	"  line ticks /proc/stat\n"
	"  network; sectors\n"
	"  say \"$1$out$2\"\n"
	"}\n"
	"with_df() {\n"
	"  wait\n"
	"  { disk=$(exec df -Pk /); answer \"$1 df\" \"|disk ${disk##*\n}\"; } &\n"
	"}\n"
	"kill_df() { text=; read -r text <\"/proc/$!/task/$!/children\"; kill -9 $text; }\n";

/*
 * A name may hold newlines and our separators, so only what follows it is sent.
 * Where process 1 is not to be seen, /proc hides those of other users.
 */
static const char processes[] =
	"processes() {\n"
	"  out=\n"
	"  line boot /proc/sys/kernel/random/boot_id\n"
	"  lines /proc/self/smaps - KernelPageSize:\n"
	"  machine=$out\n"
	"  for pid; do\n"
	"    out=$machine stat=\n"
	"    lines /proc/$pid/io read_bytes: write_bytes:\n"
	"    while read -r text; do stat=$text; done < /proc/$pid/stat\n"
	"    line uptime /proc/uptime\n"
	"    [ -d /proc/1 ] && ! [ -d /proc/$pid ] && stat= out=\"$out|absent\"\n"
	"    say \"process $pid$out${stat:+|stat ${stat##*\\)}}\"\n"
	"  done\n"
	"}\n";

/* clang-format on */

/* All that a new shell is sent.  It ends with the greeting. */
char *
probe_script(const char *tag)
{
	return psprintf("tag=%s\n%s%s%s%s%ssay 0\n", tag, basics, devices, container, box, processes);
}
