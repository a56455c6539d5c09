/* xomvisor.bin. It is linked at zero and relocates itself to wherever it is loaded. */
ENTRY(__start)

SECTIONS
{
	. = 0;
	.text : {
		KEEP(*(.head))
		*(.text .text.*)
	}

	/* Relocated before the MMU is on, and read-only after. */
	.rodata : ALIGN(4K) {
		__constants = .;
		*(.rodata .rodata.* .data.rel.ro .data.rel.ro.* .got)
	}
	.rela.dyn : ALIGN(8) {
		__relocations = .;
		*(.rela .rela.*)
		__relocations_end = .;
	}

	.data : ALIGN(4K) {
		__variables = .;
		*(.data .data.*)
		. = ALIGN(16);
	}
	.bss (NOLOAD) : ALIGN(16) {
		__zeroed = .;
		*(.bss .bss.*)
		. = ALIGN(4K);
	}
	.stacks (NOLOAD) : {
		__stacks = .;
		KEEP(*(.stacks))
	}

	/* The end suits a guest with 64 KiB pages, which must leave all of this alone. */
	.pool (NOLOAD) : {
		__pool = .;
		. = ALIGN(. + 1280K, 64K);
		__end = .;
	}
	ASSERT(__end <= 2M, "the header's load offset assumes at most 2 MiB")

	/DISCARD/ : { *(.dynamic .dynsym .dynstr .gnu.hash .hash .eh_frame .eh_frame_hdr .interp) }
}
