// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * C that would fail to authenticate, beside C that only looks as if it might.
 * A comment at the end of a line names each rule that must report that line.
 */
typedef unsigned long size_t;
typedef __builtin_va_list va_list;

#define memcpy		__builtin_memcpy
#define memmove		__builtin_memmove
#define memset		__builtin_memset

void *kmemdup_noprof(const void *from, size_t size, int flags);
void *krealloc_noprof(const void *from, size_t size, int flags);
void sort(void *base, size_t count, size_t size, void *compare, void *swap);
void *private_of(void *device);

struct operations;

struct handle {
	long number;
	const struct operations *__ptrauth(3, 1, 0x4444) operations;
};

struct device {
	char name[24];
	char rest[0];
	struct handle handles[2];
	struct handle *other;
	long flags;
};

void handle_init(struct handle *handle);
void device_init(struct device *device);

void whole(struct handle *to, struct handle *from)
{
	memcpy(to, from, sizeof(*to));				/* moved-member */
}

void behind_casts(struct device *to, struct device *from, size_t size)
{
	void *bytes = to->other;

	memcpy((char *)to, (void *)from, sizeof(*to));		/* moved-member */
	memmove(bytes, private_of(from), size);			/* moved-member */
	memcpy(&to->rest, &from->rest, size);			/* moved-member */
	memcpy(&to->name, &from->name, sizeof(*to));		/* moved-member */
}

void *allocated(struct device *device, struct handle *array, size_t count)
{
	sort(array, count, sizeof(*array), 0, 0);		/* moved-member */
	array = krealloc_noprof(array, count * 16, 0);		/* moved-member */
	return kmemdup_noprof(device, sizeof(*device), 0);	/* moved-member */
}

void short_of_it(struct device *to, struct device *from, size_t size)
{
	memcpy(to, from, __builtin_offsetof(struct device, handles));
	memcpy(to->name, from->name, size);
	memcpy(&to->flags, &from->flags, sizeof(to->flags));
	memset(to, 0, sizeof(*to));
	*to = *from;
}

struct handle *set_again(struct device *to, struct device *from)
{
	struct handle *copy = kmemdup_noprof(from->other, sizeof(*copy), 0);

	copy->operations = from->other->operations;
	memcpy(to, from, sizeof(*to));
	handle_init(&to->handles[0]);
	return copy;
}

void set_in_the_original(struct handle *to, struct handle *from)
{
	memcpy(to, from, sizeof(*to));				/* moved-member */
	from->operations = 0;
}

void set_too_early_or_not_for_sure(struct device *to, struct device *from)
{
	to->handles[0].operations = 0;
	memcpy(to, from, sizeof(*to));				/* moved-member */
	to->flags = 0;
	device_init(to);
}

enum status { SENT, BUSY };
typedef struct { int count; } counter_t;

struct callbacks {
	enum status (*send)(struct device *device);
	long (*awkward)(const counter_t *a, counter_t *const *b, void (*c)(void), va_list d, ...);
	union {
		int (*first)(int number);
		int (*second)(char *text);
	};
	void (*cast_back)(void);
	void *anything;
	void *never_set;
};

unsigned int send_number(struct device *device);
enum status send(struct device *device);
long awkward(const counter_t *a, counter_t *const *b, void (*c)(void), va_list d, ...);
int take_text(char *text);
void take_callback(enum status (*send)(struct device *device));

const struct callbacks right = { .send = send, .awkward = awkward, .second = take_text };
const struct callbacks wrong[] = { { .send = send }, { .send = send_number } }; /* wrong-type */

void store(struct callbacks *callbacks, int choice)
{
	callbacks->awkward = awkward;
	callbacks->second = take_text;
	callbacks->anything = take_text;
	callbacks->cast_back = (void *)take_text;
	take_callback(send);

	callbacks->send = (void *)take_text;			/* wrong-type */
	callbacks->send = choice ? send : (void *)awkward;	/* wrong-type */
	take_callback((void *)take_text);			/* wrong-type */
}

struct { void *function; } hook = { take_text }, other_hook = { send };

int call(struct callbacks *callbacks, struct device *device)
{
	void *loaded = hook.function;

	((int (*)(char *))hook.function)("");
	((enum status (*)(struct device *))other_hook.function)(device);
	((int (*)(char *))callbacks->cast_back)("");
	((int (*)(char *))callbacks->anything)("");
	((int (*)(short))callbacks->never_set)(0);
	callbacks->first(0);

	((int (*)(short))callbacks->anything)(0);		/* no-target */
	return ((enum status (*)(struct device *))loaded)(device);	/* no-target */
}
