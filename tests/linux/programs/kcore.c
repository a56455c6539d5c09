// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Counts the nonzero bytes that /proc/kcore shows in the page at each address
 * given. With no address, reads the first 16 MiB of every segment.
 */
#include <elf.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "check.h"

static unsigned char buffer[16 << 20];

static void show_page(int fd, const Elf64_Phdr *segment, unsigned long address)
{
	int nonzero = 0;

	CHECK(pread(fd, buffer, 4096, segment->p_offset + address - segment->p_vaddr) == 4096);
	for (int i = 0; i < 4096; i++)
		nonzero += !!buffer[i];
	printf("%d nonzero\n", nonzero);
}

int main(int argc, char **argv)
{
	int fd = open("/proc/kcore", O_RDONLY);
	Elf64_Phdr segment;
	Elf64_Ehdr header;

	CHECK(read(fd, &header, sizeof(header)) == sizeof(header));
	for (int i = 0; i < header.e_phnum; i++) {
		size_t size;

		CHECK(pread(fd, &segment, sizeof(segment), header.e_phoff + i * sizeof(segment)) > 0);
		size = segment.p_filesz < sizeof(buffer) ? segment.p_filesz : sizeof(buffer);
		if (argc == 1)
			CHECK(pread(fd, buffer, size, segment.p_offset) == (ssize_t)size);
		for (int arg = 1; arg < argc; arg++) {
			unsigned long address = strtoul(argv[arg], NULL, 0);

			if (address - segment.p_vaddr < segment.p_memsz)
				show_page(fd, &segment, address);
		}
	}
	return 0;
}
