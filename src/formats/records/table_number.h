/*
 * table_number.h
 *	  Numbers in cells, with the decimal mark and the thousands of some country.
 */
#ifndef CRABTEL_TABLE_NUMBER_H
#define CRABTEL_TABLE_NUMBER_H

#include "base/span.h"
#include "formats/records/table_layout.h"

#define TABLE_NUMBER_SIZE 64

typedef enum NumberReading
{
	NUMBER_READ,
	NUMBER_AMBIGUOUS,
	NUMBER_UNKNOWN,
} NumberReading;

extern uint16 table_number_habit(Span text);
extern NumberReading table_number_read(Span text, const TableLayout *layout, bool is_whole,
									   char number[TABLE_NUMBER_SIZE]);

#endif
