/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The interface between xomvisor and its guest, for C and assembly. The Rust
 * crate xomvisor-abi is the definition; its tests hold this file to it.
 */
#ifndef __ASM_XOMVISOR_ABI_H
#define __ASM_XOMVISOR_ABI_H

#define XOM_DESC_MARK			0x54534555474d4f58
#define XOM_DESC_MAGIC			0x524f5349564d4f58
#define XOM_DESC_VERSION		1
#define XOM_DESC_OFFSET			64
#define XOM_DESC_SIZE			84
#define XOM_DESC_FLAG_PAUTH_OPTIONAL	0x1

#define XOM_BOOT_LOADED			0x1
#define XOM_BOOT_KEYS			0x2

#define XOM_SETTER_EXIT			0x400
#define XOM_SETTER_VECTORS		0x800

#define XOM_HVC_KEYS_OFF		1
#define XOM_HVC_KEYS_ON			2

#define XOM_CALL_LOCKDOWN		0xc6000100
#define XOM_CALL_QUERY			0xc6000101

#define XOM_OK				0
#define XOM_NOT_SUPPORTED		(-1)
#define XOM_INVALID			(-3)
#define XOM_DENIED			(-4)
#define XOM_NO_MEMORY			(-5)

#define XOM_QUERY_PROTECTIONS		0
#define XOM_QUERY_VIOLATIONS		1
#define XOM_QUERY_POOL_USED		2
#define XOM_QUERY_EXITS_CALL		0x10
#define XOM_QUERY_EXITS_REGISTER	0x11
#define XOM_QUERY_EXITS_ABORT		0x12
#define XOM_QUERY_EXITS_USER_KEYS	0x13

#define XOM_PROT_ISOLATION		0x1
#define XOM_PROT_HIDDEN_KEYS		0x2
#define XOM_PROT_REGISTER_LOCK		0x4

#endif /* __ASM_XOMVISOR_ABI_H */
