/* The product of a sparse matrix, stored as dense tiles, with many columns at once.
 *
 * A tile reads some lines of x and adds to some lines of y. With the two lists and the two strides
 * of its entries exchanged, the same tiles are the transpose. A tile that reads only zeros is
 * skipped. T is the type of a number, and V how many make a vector.
 */
typedef long long Size;
typedef __typeof__(__builtin_choose_expr(sizeof(T) == 4, 0, 0ll)) Bits;
typedef T Vector __attribute__((vector_size(V * sizeof(T)), aligned(sizeof(T)), may_alias));
typedef Bits Mask __attribute__((vector_size(V * sizeof(T)), aligned(sizeof(T)), may_alias));
typedef struct {
  Size tiles, most_written, most_read, per_written, per_read, columns, x_image, y_image;
} Shape;
/* Up to three vectors of columns. The last may overlap the one before, and then adds only the
 * lanes of its mask. */
typedef struct { Size at[3]; Mask last; } Strip;

#define INLINE static inline __attribute__((always_inline))

/* A NaN counts as not zero. */
INLINE int is_zero(const T *x, const int *read, Size reads, Size columns, const Strip *strip,
                   const int vectors) {
  for (Size k = 0; k < reads; k++) {
    Mask any = {0};
    for (int j = 0; j < vectors; j++)
      any |= *(const Vector *)(x + read[k] * columns + strip->at[j]) != 0;
    Bits found = 0;
    for (int lane = 0; lane < V; lane++) found |= any[lane];
    if (found) return 0;
  }
  return 1;
}

INLINE void add_lines(const Shape *s, const T *entries, const T *x, const int *read, Size reads,
                      T *y, const int *written, const Strip *strip, const int lines,
                      const int vectors) {
  const Size columns = s->columns, down = s->per_written, across = s->per_read;
  const Size at[3] = {strip->at[0], strip->at[1], strip->at[2]};
  Vector sums[4][3] = {0};
  for (Size k = 0; k < reads; k++, entries += across) {
    const T *line = x + read[k] * columns;
    Vector in[3];
    #pragma GCC unroll 3
    for (int j = 0; j < vectors; j++) in[j] = *(const Vector *)(line + at[j]);
    #pragma GCC unroll 4
    for (int i = 0; i < lines; i++) {
      #pragma GCC unroll 3
      for (int j = 0; j < vectors; j++) sums[i][j] += entries[i * down] * in[j];
    }
  }
  #pragma GCC unroll 4
  for (int i = 0; i < lines; i++) {
    T *line = y + written[i] * columns;
    sums[i][vectors - 1] = (Vector)((Mask)sums[i][vectors - 1] & strip->last);
    #pragma GCC unroll 3
    for (int j = 0; j < vectors; j++) *(Vector *)(line + at[j]) += sums[i][j];
  }
}

INLINE int add_tile(const Shape *s, const T *entries, const T *x, const int *read, Size reads,
                     T *y, const int *written, Size writes, const Strip *strip, const int vectors) {
  if (is_zero(x, read, reads, s->columns, strip, vectors)) return 0;
  Size i = 0;
#define LINES(n) \
  add_lines(s, entries + i * s->per_written, x, read, reads, y, written + i, strip, n, vectors)
  for (; i + 4 <= writes; i += 4) LINES(4);
  if (writes - i == 3) LINES(3);
  if (writes - i == 2) LINES(2);
  if (writes - i == 1) LINES(1);
  return 1;
}

/* One column of one tile. The vectors run along its entries, in parts of at most RUN. */
#define RUN 256
static void add_column(const Shape *s, const T *entries, const T *x, const int *read, Size reads,
                       T *y, const int *written, Size writes) {
  const Size columns = s->columns, along = s->per_read == 1 ? reads : writes;
  T part[RUN];
  for (Size start = 0; start < along; start += RUN) {
    const Size count = along - start < RUN ? along - start : RUN;
    if (s->per_read == 1) {
      for (Size k = 0; k < count; k++) part[k] = x[read[start + k] * columns];
      for (Size i = 0; i < writes; i++) {
        const T *line = entries + i * s->per_written + start;
        T sum = 0;
        #pragma omp simd reduction(+: sum)
        for (Size k = 0; k < count; k++) sum += line[k] * part[k];
        y[written[i] * columns] += sum;
      }
      continue;
    }
    for (Size i = 0; i < count; i++) part[i] = 0;
    for (Size k = 0; k < reads; k++) {
      const T *line = entries + k * s->per_read + start, factor = x[read[k] * columns];
      if (factor == 0) continue;
      #pragma omp simd
      for (Size i = 0; i < count; i++) part[i] += factor * line[i];
    }
    for (Size i = 0; i < count; i++) y[written[start + i] * columns] += part[i];
  }
}

/* A tile's lines are too short for the processor to see them coming. */
INLINE void prefetch(const Shape *s, const T *entries, Size reads, Size writes) {
  const int across = s->per_read == 1;
  for (Size line = 0; line < (across ? writes : reads); line++)
    for (Size at = 0; at < (across ? reads : writes); at += 64 / sizeof(T))
      __builtin_prefetch(entries + line * (across ? s->per_written : s->per_read) + at, 0, 2);
}

/* The tensors are the entries, each tile's image, the lines that it writes and their count, those
 * that it reads and their count, x and y. Threads share out the vectors of columns, and the last
 * two go together, as they may overlap. */
void kernel(const Shape *s, void *const *tensors, const double *numbers, int threads) {
  const int *owner = tensors[1], *writes = tensors[3], *reads = tensors[5];
  const Size whole = s->columns / V, all = (s->columns + V - 1) / V;
  Mask every, rest;
  for (int lane = 0; lane < V; lane++) {
    every[lane] = -1;
    rest[lane] = -(lane >= all * V - s->columns);
  }
  #pragma omp parallel for num_threads(threads) if(threads > 1)
  for (Size thread = 0; thread < threads; thread++) {
    const Size first = whole * thread / threads;
    const Size end = thread + 1 < threads ? whole * (thread + 1) / threads : all;
    for (Size tile = 0, is_busy = 0; tile < s->tiles; tile++) {
      const T *entries = (const T *)tensors[0] + tile * s->most_written * s->most_read;
      const int *written = (const int *)tensors[2] + tile * s->most_written;
      const int *read = (const int *)tensors[4] + tile * s->most_read;
      const T *x = (const T *)tensors[6] + owner[tile] * s->x_image;
      T *y = (T *)tensors[7] + owner[tile] * s->y_image;
      if (is_busy && tile + 1 < s->tiles)
        prefetch(s, entries + s->most_written * s->most_read, reads[tile + 1], writes[tile + 1]);
      is_busy = !whole;
      for (Size j = 0; !whole && j < s->columns && end; j++)
        add_column(s, entries, x + j, read, reads[tile], y + j, written, writes[tile]);
      for (Size from = first, vectors; whole && from < end; from += vectors) {
        vectors = end - from == 4 ? 2 : end - from < 3 ? end - from : 3;
        Strip strip = {{from * V, (from + 1) * V, (from + 2) * V}, every};
        if (from + vectors == all) strip.at[vectors - 1] = s->columns - V, strip.last = rest;
#define TILE(n) \
  is_busy |= add_tile(s, entries, x, read, reads[tile], y, written, writes[tile], &strip, n)
        if (vectors == 3) TILE(3);
        else if (vectors == 2) TILE(2);
        else TILE(1);
      }
    }
  }
}
