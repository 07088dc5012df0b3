# shellcheck shell=bash
# The environment that PostgreSQL::Test::Cluster expects, under isolate.

pgxs_tests=$(dirname "$("$PG_CONFIG" --pgxs)")/../test
export PG_REGRESS=$pgxs_tests/regress/pg_regress
export PERL5LIB=$PWD/test/lib:$pgxs_tests/perl

# PostgreSQL 16 and later are told both folders; 15 uses these two below TESTDIR.
export TESTDIR=$PWD TESTDATADIR=$PWD/tmp_check TESTLOGDIR=$PWD/tmp_check/log
mkdir "$TESTDATADIR" "$RESULTS/log"
ln -s "$RESULTS/log" "$TESTLOGDIR"

# Benchmarks hold a socket for each of very many leases.
ulimit -S -n hard
