// Package wire encodes and decodes the socket protocol. It does no I/O, and
// does not allocate beyond growing the buffers it is given. Decoded byte
// slices point into the input.
//
// Integers are little-endian. Both directions carry frames:
//
//	+------------+----------------+------------------+
//	| length u32 | request id u32 | body (length-4)  |
//	+------------+----------------+------------------+
//
// The body of a write is, byte for byte, the command that is logged:
//
//	+---------+--------------+----------------+---------+------+-----------+
//	| kind u8 | operation 16 | first slot u64 | acks u8 | acks | arguments |
//	+---------+--------------+----------------+---------+------+-----------+
//
// The body of a reply is a result or a failure:
//
//	+---------------+----------+---------+----------+-----------------+
//	| code u8 < 128 | flags u8 | lsn u64 | slot u64 | depends on kind |
//	+---------------+----------+---------+----------+-----------------+
//	| code u8 > 127 | length u16 | message                            |
//	+---------------+-------------------------------------------------+
//
// docs/protocol.md gives every field.
package wire
