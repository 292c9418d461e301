/* Receiving and sending, with the offloads that act on each frame. */
#include "shim.h"

#include <netinet/in.h>

#include <rte_ethdev.h>
#include <rte_ip.h>
#include <rte_mbuf.h>
#include <rte_tcp.h>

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
	uint64_t keep = ~rx->replaced, checksum = rx->checksum;
	uint16_t kept = 0;

	for (uint16_t i = 0; i < received; i++) {
		struct rte_mbuf *mbuf = mbufs[i];

		if (unlikely(!is_plain(mbuf)) && (mbuf = make_plain(mbuf)) == NULL) {
			rx->discarded++;
			continue;
		}
		mbuf->ol_flags = (mbuf->ol_flags & keep) | checksum;
		mbufs[kept++] = mbuf;
	}
	for (uint16_t i = 0; rx->replaced == 0 && i < kept; i++)
		rx->vouched += (mbufs[i]->ol_flags & FR_RX_CHECKSUM_GOOD) != 0;
	return kept;
}

/* The TCP header of a frame that freshet wrote, or NULL. It also sets the headers' lengths. */
static inline struct rte_tcp_hdr *find_tcp(struct rte_mbuf *mbuf)
{
	uint8_t *frame = rte_pktmbuf_mtod(mbuf, uint8_t *);
	bool is_tagged = (frame[12] << 8 | frame[13]) == RTE_ETHER_TYPE_VLAN;
	size_t link_len = RTE_ETHER_HDR_LEN + (is_tagged ? sizeof(struct rte_vlan_hdr) : 0), ip_len;
	uint8_t *ip = frame + link_len;
	uint16_t type = ip[-2] << 8 | ip[-1];

	if (type == RTE_ETHER_TYPE_IPV4 && ((struct rte_ipv4_hdr *)ip)->next_proto_id == IPPROTO_TCP)
		ip_len = sizeof(struct rte_ipv4_hdr);
	else if (type == RTE_ETHER_TYPE_IPV6 && ((struct rte_ipv6_hdr *)ip)->proto == IPPROTO_TCP)
		ip_len = sizeof(struct rte_ipv6_hdr);
	else
		return NULL;

	struct rte_tcp_hdr *tcp = (struct rte_tcp_hdr *)(ip + ip_len);
	mbuf->tx_offload = rte_mbuf_tx_offload(link_len, ip_len, tcp->data_off >> 4 << 2, 0, 0, 0, 0);
	return tcp;
}

static inline uint32_t headers_len(const struct rte_mbuf *mbuf)
{
	return mbuf->l2_len + mbuf->l3_len + mbuf->l4_len;
}

uint16_t fr_mbuf_begin_tso(struct rte_mbuf *mbuf)
{
	if (find_tcp(mbuf) == NULL)
		return 0;
	mbuf->ol_flags = RTE_MBUF_F_TX_TCP_SEG;
	mbuf->tso_segsz = mbuf->data_len - headers_len(mbuf);
	return mbuf->tso_segsz;
}

uint32_t fr_mbuf_segments(const struct rte_mbuf *mbuf)
{
	if ((mbuf->ol_flags & RTE_MBUF_F_TX_TCP_SEG) == 0)
		return 1;
	return (mbuf->pkt_len - headers_len(mbuf) + mbuf->tso_segsz - 1) / mbuf->tso_segsz;
}

/* Leaves a finished frame's checksum to the NIC. Returns false if the frame cannot be sent. */
static inline bool offload(struct fr_tx *tx, struct rte_mbuf *mbuf)
{
	uint64_t flags = mbuf->ol_flags;
	bool is_tso = (flags & RTE_MBUF_F_TX_TCP_SEG) != 0;

	/* It has been here before, and found the ring full. */
	if (flags & RTE_MBUF_F_TX_TCP_CKSUM)
		return true;
	if (!is_tso && find_tcp(mbuf) == NULL)
		return true;

	struct rte_tcp_hdr *tcp =
		rte_pktmbuf_mtod_offset(mbuf, struct rte_tcp_hdr *, mbuf->l2_len + mbuf->l3_len);
	uint16_t checksum = tcp->cksum;
	bool is_v4 = mbuf->l3_len == sizeof(struct rte_ipv4_hdr);

	mbuf->ol_flags |= RTE_MBUF_F_TX_TCP_CKSUM | (is_v4 ? RTE_MBUF_F_TX_IPV4 : RTE_MBUF_F_TX_IPV6);
	/* Intel's TSO needs this flag, and vmxnet3, which does not offer it, refuses it. */
	if (is_tso && is_v4 && (tx->offloads & FR_OFFLOAD_IP_CHECKSUM)) {
		mbuf->ol_flags |= RTE_MBUF_F_TX_IP_CKSUM;
		rte_pktmbuf_mtod_offset(mbuf, struct rte_ipv4_hdr *, mbuf->l2_len)->hdr_checksum = 0;
	}
	/* The driver puts there whatever its NIC expects. */
	tcp->cksum = 0;
	if (unlikely(rte_eth_tx_prepare(tx->port, tx->queue, &mbuf, 1) != 1)) {
		tcp->cksum = checksum;
		mbuf->ol_flags = flags;
		return !is_tso;
	}

	uint32_t segments = fr_mbuf_segments(mbuf);
	tx->checksummed += segments;
	tx->segmented += is_tso ? segments : 0;
	return true;
}

static __rte_noinline uint16_t transmit_offloaded(struct fr_tx *tx, struct rte_mbuf **mbufs,
						  uint16_t count)
{
	uint16_t ready = 0;

	while (ready < count && offload(tx, mbufs[ready]))
		ready++;

	uint16_t sent = rte_eth_tx_burst(tx->port, tx->queue, mbufs, ready);
	if (unlikely(ready < count) && sent == ready) {
		tx->refused += fr_mbuf_segments(mbufs[sent]);
		rte_pktmbuf_free(mbufs[sent++]);
	}
	return sent;
}

uint16_t fr_transmit(struct fr_tx *tx, struct rte_mbuf **mbufs, uint16_t count)
{
	if (tx->offloads & FR_OFFLOAD_TX_CHECKSUM)
		return transmit_offloaded(tx, mbufs, count);
	return rte_eth_tx_burst(tx->port, tx->queue, mbufs, count);
}
