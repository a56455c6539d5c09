/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The interface between xomvisor and its guest, for C and assembly. The Rust
 * crate xomvisor-abi is the definition; its tests hold this file to it.
 */
#ifndef __ASM_XOMVISOR_ABI_H
#define __ASM_XOMVISOR_ABI_H

#define XOM_DESC_MARK			0x54534555474d4f58
#define XOM_DESC_MAGIC			0x524f5349564d4f58
#define XOM_DESC_VERSION		2
#define XOM_DESC_OFFSET			64
#define XOM_DESC_SIZE			80
#define XOM_DESC_FLAG_PAUTH_OPTIONAL	0x1

#define XOM_SITE_INSTRUCTION		0
#define XOM_SITE_VECTORS		1
#define XOM_SITE_CPU_START		2
#define XOM_SITE_CPU_RESUME		3

#define XOM_BOOT_LOADED			0x1
#define XOM_BOOT_KEYS			0x2

#define XOM_SETTER_EXIT			0x400
#define XOM_SETTER_VECTORS		0x800

#define XOM_HVC_KEYS_OFF		1
#define XOM_HVC_KEYS_ON			2

#define XOM_CALL_LOCKDOWN		0xc6000100
#define XOM_CALL_QUERY			0xc6000101
#define XOM_CALL_SEAL_CODE		0xc6000102
#define XOM_CALL_SEAL_DATA		0xc6000103
#define XOM_CALL_UNSEAL			0xc6000104
#define XOM_CALL_SET_BRANCH		0xc6000105
#define XOM_CALL_AUTH_FAILURE		0xc6000106

#define XOM_OK				0
#define XOM_NOT_SUPPORTED		(-1)
#define XOM_INVALID			(-3)
#define XOM_DENIED			(-4)
#define XOM_NO_MEMORY			(-5)
#define XOM_REJECTED			(-6)
#define XOM_NOT_SEALED			(-7)

#define XOM_QUERY_PROTECTIONS		0
#define XOM_QUERY_VIOLATIONS		1
#define XOM_QUERY_POOL_USED		2
#define XOM_QUERY_AUTH_FAILURES		3
#define XOM_QUERY_MODULES_DENIED	4
#define XOM_QUERY_EXITS_CALL		0x10
#define XOM_QUERY_EXITS_REGISTER	0x11
#define XOM_QUERY_EXITS_ABORT		0x12
#define XOM_QUERY_EXITS_USER_KEYS	0x13

#define XOM_PROT_ISOLATION		0x1
#define XOM_PROT_HIDDEN_KEYS		0x2
#define XOM_PROT_REGISTER_LOCK		0x4
#define XOM_PROT_SEALED_KERNEL		0x8
#define XOM_PROT_CHECKED_CODE		0x10
#define XOM_PROT_DEBUG_LOCK		0x20
#define XOM_PROT_FINE_GRAINED_TRAPS	0x40
#define XOM_PROT_DMA_CONFINEMENT	0x80

#endif /* __ASM_XOMVISOR_ABI_H */
