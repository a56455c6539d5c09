// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Has the kernel use the pointers that it makes from numbers, or moves with memcpy().
 * With the argument "ebpf" it also needs the bpf system call.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/bpf.h>
#include <linux/filter.h>
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "check.h"

#define COUNT(array) (sizeof(array) / sizeof(*(array)))

/* How much of eight bytes gets through a socket with this filter. */
static ssize_t filtered(int option, const void *filter, socklen_t size)
{
	char bytes[8] = { 3 };
	int ends[2];

	CHECK(!socketpair(AF_UNIX, SOCK_DGRAM, 0, ends));
	CHECK(!setsockopt(ends[0], SOL_SOCKET, option, filter, size));
	CHECK(write(ends[1], bytes, sizeof(bytes)) == sizeof(bytes));
	return recv(ends[0], bytes, sizeof(bytes), MSG_DONTWAIT);
}

/* The kernel turns both of these loads into calls of helpers. */
static void classic_filter(void)
{
	struct sock_filter code[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, SKF_AD_OFF + SKF_AD_RANDOM),
		BPF_STMT(BPF_LDX | BPF_IMM, 0),
		BPF_STMT(BPF_LD | BPF_B | BPF_IND, 0),
		BPF_STMT(BPF_RET | BPF_A, 0),
	};
	struct sock_fprog program = { COUNT(code), code };

	CHECK(filtered(SO_ATTACH_FILTER, &program, sizeof(program)) == 3);
}

/* It calls a subprogram, which calls a helper. */
static void extended_filter(void)
{
	struct bpf_insn code[] = {
		{ .code = BPF_JMP | BPF_CALL, .src_reg = BPF_PSEUDO_CALL, .imm = 1 },
		{ .code = BPF_JMP | BPF_EXIT },
		{ .code = BPF_JMP | BPF_CALL, .imm = BPF_FUNC_ktime_get_ns },
		{ .code = BPF_ALU64 | BPF_MOV | BPF_K, .imm = 5 },
		{ .code = BPF_JMP | BPF_EXIT },
	};
	union bpf_attr load;
	int program;

	memset(&load, 0, sizeof(load));
	load.prog_type = BPF_PROG_TYPE_SOCKET_FILTER;
	load.insn_cnt = COUNT(code);
	load.insns = (uintptr_t)code;
	load.license = (uintptr_t)"GPL";
	program = syscall(SYS_bpf, BPF_PROG_LOAD, &load, sizeof(load));
	CHECK(program >= 0 && filtered(SO_ATTACH_BPF, &program, sizeof(program)) == 5);
}

/* Its buffers move while they are in use, and wrap round the end of their ring. */
static void resized_pipe(void)
{
	static char page[4096];
	int ends[2];

	CHECK(!pipe(ends) && fcntl(ends[0], F_SETPIPE_SZ, 4 * sizeof(page)) > 0);
	for (int written = 0; written < 6; written++) {
		page[0] = written;
		CHECK(write(ends[1], page, sizeof(page)) == sizeof(page));
		CHECK(written >= 3 || read(ends[0], page, sizeof(page)) == sizeof(page));
	}
	CHECK(fcntl(ends[0], F_SETPIPE_SZ, 16 * sizeof(page)) > 0);
	for (int next = 3; next < 6; next++)
		CHECK(read(ends[0], page, sizeof(page)) == sizeof(page) && page[0] == next);
}

int main(int argc, char **argv)
{
	classic_filter();
	resized_pipe();
	if (argc > 1)
		extended_filter();
	return 0;
}
