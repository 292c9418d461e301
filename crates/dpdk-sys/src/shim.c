#include "shim.h"

#include <errno.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_eth_ring.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_log.h>
#include <rte_malloc.h>
#include <rte_mbuf.h>
#include <rte_mbuf_pool_ops.h>
#include <rte_mempool.h>
#include <rte_ring.h>

#define SAME_FIELD(field)                                                                          \
	_Static_assert(offsetof(struct rte_mbuf, field) == offsetof(struct fr_mbuf_head, field) && \
			       sizeof(((struct rte_mbuf *)0)->field) ==                            \
				       sizeof(((struct fr_mbuf_head *)0)->field),                  \
		       "rte_mbuf." #field " has moved")

SAME_FIELD(buf_addr);
SAME_FIELD(data_off);
SAME_FIELD(nb_segs);
SAME_FIELD(ol_flags);
SAME_FIELD(pkt_len);
SAME_FIELD(data_len);
SAME_FIELD(buf_len);
SAME_FIELD(tx_offload);
_Static_assert(FR_HEADROOM == RTE_PKTMBUF_HEADROOM, "DPDK was built with another headroom");
_Static_assert(FR_RX_CHECKSUM_MASK == RTE_MBUF_F_RX_L4_CKSUM_MASK, "a flag has moved");
_Static_assert(FR_RX_CHECKSUM_GOOD == RTE_MBUF_F_RX_L4_CKSUM_GOOD, "a flag has moved");
_Static_assert(FR_RX_CHECKSUM_PARTIAL == RTE_MBUF_F_RX_L4_CKSUM_NONE, "a flag has moved");
_Static_assert((uint64_t)FR_TX_CHECKSUM_V4 << 32 == (RTE_MBUF_F_TX_TCP_CKSUM | RTE_MBUF_F_TX_IPV4),
	       "a flag has moved");
_Static_assert((uint64_t)FR_TX_CHECKSUM_V6 << 32 == (RTE_MBUF_F_TX_TCP_CKSUM | RTE_MBUF_F_TX_IPV6),
	       "a flag has moved");
_Static_assert(RTE_MBUF_L2_LEN_OFS == 0 && RTE_MBUF_L3_LEN_OFS == FR_TX_IP_LEN_SHIFT &&
		       RTE_MBUF_L4_LEN_OFS == FR_TX_TCP_LEN_SHIFT,
	       "a length has moved");

#define UMEM_PAGE 4096

static int last_error(void)
{
	return rte_errno > 0 ? -rte_errno : -EINVAL;
}

int fr_eal_init(int argc, char **argv)
{
	return rte_eal_init(argc, argv) < 0 ? last_error() : 0;
}

void fr_log_show(bool show)
{
	static FILE *nowhere;

	if (nowhere == NULL)
		nowhere = fopen("/dev/null", "we");
	fflush(NULL);
	rte_openlog_stream(show || nowhere == NULL ? stderr : nowhere);
}

int fr_thread_register(void)
{
	return rte_thread_register() < 0 ? last_error() : 0;
}

void fr_thread_unregister(void)
{
	rte_thread_unregister();
}

int fr_pool_create(const char *name, uint32_t count, uint32_t cache, uint16_t room,
		   enum fr_pool_layout layout, int socket, struct rte_mempool **pool)
{
	unsigned int flags = 0;

	if (layout == FR_POOL_PACKED)
		flags = RTE_MEMPOOL_F_NO_IOVA_CONTIG;
	if (layout == FR_POOL_PAGED) {
		flags = RTE_MEMPOOL_F_NO_SPREAD;
		room = UMEM_PAGE - rte_mempool_calc_obj_size(sizeof(struct rte_mbuf), flags, NULL);
	}

	struct rte_pktmbuf_pool_private private = {.mbuf_data_room_size = room};
	struct rte_mempool *made = rte_mempool_create_empty(
		name, count, sizeof(struct rte_mbuf) + room, cache, sizeof(private), socket, flags);
	if (made == NULL)
		return last_error();

	int status = rte_mempool_set_ops_byname(made, rte_mbuf_best_mempool_ops(), NULL);
	if (status == 0) {
		rte_pktmbuf_pool_init(made, &private);
		status = rte_mempool_populate_default(made);
	}
	if (status < 0) {
		rte_mempool_free(made);
		return status;
	}
	rte_mempool_obj_iter(made, rte_pktmbuf_init, NULL);
	*pool = made;
	return 0;
}

uint32_t fr_pool_take(struct rte_mempool *pool, struct rte_mbuf **mbufs, uint32_t count)
{
	while (count > 0 && rte_mempool_get_bulk(pool, (void **)mbufs, count) < 0)
		count /= 2;
	return count;
}

static void add_lent(struct rte_mempool *pool, void *sum)
{
	*(uint64_t *)sum += rte_mempool_in_use_count(pool);
}

uint64_t fr_pools_lent(void)
{
	uint64_t sum = 0;

	rte_mempool_walk(add_lent, &sum);
	return sum;
}

static void give_buffer(struct rte_mempool *pool, void *shared, void *object, unsigned int index)
{
	const struct rte_mbuf *model = shared;
	struct rte_mbuf *mbuf = object;

	RTE_SET_USED(pool);
	RTE_SET_USED(index);
	mbuf->buf_addr = model->buf_addr;
	mbuf->buf_len = model->buf_len;
	rte_mbuf_iova_set(mbuf, rte_malloc_virt2iova(model->buf_addr));
}

int fr_pool_share_buffer(struct rte_mempool *pool, const uint8_t *bytes, uint16_t len)
{
	/* Aligned to its size, it lies within one hugepage, and so is contiguous for DMA. */
	unsigned int align = RTE_MAX(rte_align32pow2(len), (uint32_t)RTE_CACHE_LINE_SIZE);
	struct rte_mbuf model;

	model.buf_addr = rte_malloc_socket(NULL, len, align, pool->socket_id);
	if (model.buf_addr == NULL)
		return -ENOMEM;
	model.buf_len = len;
	memcpy(model.buf_addr, bytes, len);
	rte_mempool_obj_iter(pool, give_buffer, &model);
	return 0;
}

void fr_mbuf_set_next(struct rte_mbuf *mbuf, struct rte_mbuf *next)
{
	mbuf->next = next;
}

void fr_mbufs_free(struct rte_mbuf *const *mbufs, uint32_t count)
{
	uint32_t first = 0;

	for (uint32_t i = 0; i < count; i++) {
		if (unlikely(mbufs[i]->nb_segs > 1)) {
			rte_pktmbuf_free(mbufs[i]->next);
			mbufs[i]->next = NULL;
			mbufs[i]->nb_segs = 1;
		}
	}
	for (uint32_t next = 1; next <= count; next++) {
		if (next < count && mbufs[next]->pool == mbufs[first]->pool)
			continue;
		rte_mempool_put_bulk(mbufs[first]->pool, (void *const *)&mbufs[first], next - first);
		first = next;
	}
}

int fr_device_probe(const char *devargs)
{
	return rte_dev_probe(devargs);
}

int fr_ring_create(const char *name, uint32_t slots, struct rte_ring **ring)
{
	*ring = rte_ring_create(name, slots, SOCKET_ID_ANY,
				RING_F_SP_ENQ | RING_F_SC_DEQ | RING_F_EXACT_SZ);
	return *ring == NULL ? last_error() : 0;
}

int fr_port_of_device(const char *name)
{
	struct rte_eth_dev_info info;
	uint16_t port;

	RTE_ETH_FOREACH_DEV(port) {
		if (rte_eth_dev_info_get(port, &info) == 0 &&
		    strcmp(rte_dev_name(info.device), name) == 0)
			return port;
	}
	return -ENODEV;
}

int fr_port_from_rings(const char *name, struct rte_ring *const *rx, struct rte_ring *const *tx,
		       uint16_t queues)
{
	int port = rte_eth_from_rings(name, rx, queues, tx, queues, rte_socket_id());

	return port < 0 ? last_error() : port;
}
