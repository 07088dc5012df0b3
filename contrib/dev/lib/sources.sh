# shellcheck shell=bash
# Sorts the checkout's files by language, into c_files, perl_files and shell_files.

c_files=() perl_files=() shell_files=()

while read -r file; do
	case $file in
		*.pb-c.[ch]) ;;
		*.[ch]) c_files+=("$file") ;;
		*.p[lm]) perl_files+=("$file") ;;
		*.sh) shell_files+=("$file") ;;
		*)
			case $(head -n 1 "$file" | tr -d '\0') in
				'#!'*perl) perl_files+=("$file") ;;
				'#!'*sh) shell_files+=("$file") ;;
			esac
			;;
	esac
done < <(find .ci contrib src test -type f | sort)
