// SPDX-License-Identifier: GPL-2.0
/*
 * The carry in AES-CTR, whose computed branch a kernel with signed branches replaces. This loads
 * only if several blocks at once give what one at a time does. For tests only.
 */
#include <crypto/aes.h>
#include <crypto/skcipher.h>
#include <linux/module.h>
#include <linux/scatterlist.h>
#include <linux/slab.h>

#define BLOCKS	12
#define SIZE	(BLOCKS * AES_BLOCK_SIZE)

/* The counter's low half runs over after @left blocks. */
static int encrypt(struct skcipher_request *request, u8 *data, int piece, u64 left)
{
	__be64 counter[2] = { cpu_to_be64(7), cpu_to_be64(-left) };
	struct scatterlist list;
	int error = 0;
	DECLARE_CRYPTO_WAIT(wait);

	memset(data, 0, SIZE);
	skcipher_request_set_callback(request, 0, crypto_req_done, &wait);
	for (int done = 0; done < SIZE && !error; done += piece) {
		sg_init_one(&list, data + done, piece);
		skcipher_request_set_crypt(request, &list, &list, piece, counter);
		error = crypto_wait_req(crypto_skcipher_encrypt(request), &wait);
	}
	return error;
}

static int __init carry_init(void)
{
	struct crypto_skcipher *cipher = crypto_alloc_skcipher("ctr-aes-ce", 0, 0);
	struct skcipher_request *request;
	int error;
	u8 *data;

	if (IS_ERR(cipher))
		return PTR_ERR(cipher);
	data = kzalloc(2 * SIZE, GFP_KERNEL);
	request = skcipher_request_alloc(cipher, GFP_KERNEL);
	error = request && data ? crypto_skcipher_setkey(cipher, data, AES_KEYSIZE_128) : -ENOMEM;
	for (int left = 1; left <= BLOCKS && !error; left++) {
		error = encrypt(request, data, SIZE, left) ?:
			encrypt(request, data + SIZE, AES_BLOCK_SIZE, left);
		if (!error && memcmp(data, data + SIZE, SIZE))
			error = -EINVAL;
	}
	skcipher_request_free(request);
	kfree(data);
	crypto_free_skcipher(cipher);
	return error;
}
module_init(carry_init);

static void __exit carry_exit(void)
{
}
module_exit(carry_exit);

MODULE_DESCRIPTION("xomvisor test: the carry in AES-CTR");
MODULE_LICENSE("GPL");
