#include "shim.h"

#include <errno.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_eth_ring.h>
#include <rte_eth_vhost.h>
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
_Static_assert(FR_HEADROOM == RTE_PKTMBUF_HEADROOM, "DPDK was built with another headroom");
_Static_assert(FR_RX_CHECKSUM_MASK == RTE_MBUF_F_RX_L4_CKSUM_MASK, "a flag has moved");
_Static_assert(FR_RX_CHECKSUM_GOOD == RTE_MBUF_F_RX_L4_CKSUM_GOOD, "a flag has moved");
_Static_assert(FR_RX_CHECKSUM_PARTIAL == RTE_MBUF_F_RX_L4_CKSUM_NONE, "a flag has moved");

#define RSS_TCP (RTE_ETH_RSS_NONFRAG_IPV4_TCP | RTE_ETH_RSS_NONFRAG_IPV6_TCP)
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
	struct rte_mbuf model;

	model.buf_addr = rte_malloc_socket(NULL, len, RTE_CACHE_LINE_SIZE, pool->socket_id);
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

int fr_port_get_info(uint16_t port, struct fr_port_info *out)
{
	struct rte_eth_dev_info info;
	int status = rte_eth_dev_info_get(port, &info);

	if (status < 0)
		return status;
	uint32_t longest = info.max_rx_pktlen - RTE_ETHER_HDR_LEN - RTE_ETHER_CRC_LEN;
	out->max_queues = RTE_MIN(info.max_rx_queues, info.max_tx_queues);
	out->max_mtu = RTE_MIN((uint32_t)info.max_mtu, longest);
	out->has_rss = (info.flow_type_rss_offloads & RSS_TCP) != 0;
	out->socket = rte_eth_dev_socket_id(port);
	return 0;
}

int fr_port_configure(uint16_t port, const struct fr_port_config *config)
{
	struct rte_eth_conf conf = {.rxmode.mtu = config->mtu};
	struct rte_eth_dev_info info;
	int status = rte_eth_dev_info_get(port, &info);

	if (status < 0)
		return status;
	if (config->chains)
		conf.txmode.offloads |= RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
	if (config->rss) {
		conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
		conf.rx_adv_conf.rss_conf.rss_hf = info.flow_type_rss_offloads & RSS_TCP;
	}
	return rte_eth_dev_configure(port, config->queues, config->queues, &conf);
}

int fr_port_setup_queue(uint16_t port, uint16_t queue, uint16_t descriptors,
			struct rte_mempool *pool)
{
	uint16_t rx = descriptors, tx = descriptors;
	int socket = rte_eth_dev_socket_id(port);
	int status = rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx, &tx);

	if (status == 0)
		status = rte_eth_rx_queue_setup(port, queue, rx, socket, NULL, pool);
	if (status == 0)
		status = rte_eth_tx_queue_setup(port, queue, tx, socket, NULL);
	return status;
}

int fr_port_start(uint16_t port)
{
	return rte_eth_dev_start(port);
}

int fr_port_set_mtu(uint16_t port, uint16_t mtu)
{
	return rte_eth_dev_set_mtu(port, mtu);
}

int fr_port_accept_multicast(uint16_t port)
{
	return rte_eth_allmulticast_enable(port);
}

void fr_port_close(uint16_t port)
{
	if (rte_eth_dev_stop(port) == 0)
		rte_eth_dev_close(port);
}

int fr_port_get_mac(uint16_t port, uint8_t mac[6])
{
	struct rte_ether_addr address;
	int status = rte_eth_macaddr_get(port, &address);

	if (status == 0)
		memcpy(mac, &address, RTE_ETHER_ADDR_LEN);
	return status;
}

int fr_port_get_rss(uint16_t port, struct fr_rss *rss)
{
	struct rte_eth_rss_reta_entry64 groups[FR_RSS_TABLE_MAX / RTE_ETH_RETA_GROUP_SIZE] = {0};
	struct rte_eth_dev_info info;
	int status = rte_eth_dev_info_get(port, &info);

	if (status < 0)
		return status;
	if (info.hash_key_size == 0 || info.hash_key_size > FR_RSS_KEY_MAX || info.reta_size == 0 ||
	    info.reta_size > FR_RSS_TABLE_MAX)
		return -ENOTSUP;

	struct rte_eth_rss_conf conf = {.rss_key = rss->key, .rss_key_len = info.hash_key_size};
	for (size_t group = 0; group < RTE_DIM(groups); group++)
		groups[group].mask = UINT64_MAX;
	status = rte_eth_dev_rss_hash_conf_get(port, &conf);
	if (status == 0)
		status = rte_eth_dev_rss_reta_query(port, groups, info.reta_size);
	if (status < 0)
		return status;

	rss->key_len = info.hash_key_size;
	rss->table_len = info.reta_size;
	for (uint16_t i = 0; i < info.reta_size; i++)
		rss->table[i] = groups[i / RTE_ETH_RETA_GROUP_SIZE].reta[i % RTE_ETH_RETA_GROUP_SIZE];
	return 0;
}

int fr_port_get_losses(uint16_t port, struct fr_port_losses *losses)
{
	struct rte_eth_stats stats;
	int status = rte_eth_stats_get(port, &stats);

	if (status != 0)
		return -EIO;
	losses->receive = stats.imissed + stats.ierrors;
	losses->transmit = stats.oerrors;
	return 0;
}

bool fr_port_link_is_up(uint16_t port)
{
	struct rte_eth_link link;

	return rte_eth_link_get_nowait(port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

uint16_t fr_vhost_enabled_queues(uint16_t port)
{
	struct rte_eth_vhost_queue_event event;
	uint16_t queues = 0;

	while (rte_eth_vhost_get_queue_event(port, &event) == 0) {
		if (event.enable && event.queue_id >= queues)
			queues = event.queue_id + 1;
	}
	return queues;
}

static inline bool is_plain(const struct rte_mbuf *mbuf)
{
	return mbuf->nb_segs == 1 && rte_mbuf_refcnt_read(mbuf) == 1 && RTE_MBUF_DIRECT(mbuf);
}

/* Trades a chained, shared or indirect mbuf for a plain copy, or for NULL if there is none. */
static __rte_noinline struct rte_mbuf *make_plain(struct rte_mbuf *mbuf)
{
	struct rte_mbuf *copy = rte_pktmbuf_copy(mbuf, mbuf->pool, 0, UINT32_MAX);

	rte_pktmbuf_free(mbuf);
	if (copy == NULL || is_plain(copy))
		return copy;
	rte_pktmbuf_free(copy);
	return NULL;
}

uint16_t fr_receive(struct fr_rx *rx, struct rte_mbuf **mbufs, uint16_t count)
{
	uint16_t received = rte_eth_rx_burst(rx->port, rx->queue, mbufs, count);
	uint64_t checksum = rx->checksum;
	uint16_t kept = 0;

	for (uint16_t i = 0; i < received; i++) {
		struct rte_mbuf *mbuf = mbufs[i];

		if (unlikely(!is_plain(mbuf)) && (mbuf = make_plain(mbuf)) == NULL) {
			rx->discarded++;
			continue;
		}
		mbuf->ol_flags = (mbuf->ol_flags & ~(uint64_t)FR_RX_CHECKSUM_MASK) | checksum;
		mbufs[kept++] = mbuf;
	}
	return kept;
}

uint16_t fr_transmit(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, mbufs, count);
}
