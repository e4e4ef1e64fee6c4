/* The inner loop of a prolongation in prolongation.py. */
#include <math.h>
#include <stdint.h>

/* For each node, find its position in the reference cell of the parent of its cell.
 *
 * A child's vertex is the midpoint of some entity of the parent: the nearest one. `midpoints` has their
 * reference positions, and `mixes` the weights of the parent's vertices at them. `node_weights` has the
 * weights of a cell's vertices at each of its nodes. */
int locate_in_parents(int64_t nodes, int64_t vertices, int64_t entities, int64_t dimension, int64_t reference_dimension,
                      const double *midpoints, const double *mixes, const double *node_weights,
                      const int64_t *local_nodes, const int32_t *child_vertices, const double *child_coordinates,
                      const int32_t *parent_vertices, const double *parent_coordinates, double *positions)
{
    for (int64_t node = 0; node < nodes; node++)
        for (int64_t vertex = 0; vertex < vertices; vertex++) {
            double weight = node_weights[local_nodes[node] * vertices + vertex], least = 1e300;
            if (fabs(weight) < 1e-12)
                continue;
            const int32_t *corners = parent_vertices + node * vertices;
            const double *here = child_coordinates + child_vertices[node * vertices + vertex] * dimension;
            int64_t nearest = 0;
            for (int64_t entity = 0; entity < entities; entity++) {
                double distance = 0;
                for (int64_t axis = 0; axis < dimension; axis++) {
                    double offset = -here[axis];
                    for (int64_t k = 0; k < vertices; k++)
                        offset += mixes[entity * vertices + k] * parent_coordinates[corners[k] * dimension + axis];
                    distance += offset * offset;
                }
                if (distance < least)
                    least = distance, nearest = entity;
            }
            const double *midpoint = midpoints + nearest * reference_dimension;
            for (int64_t axis = 0; axis < reference_dimension; axis++)
                positions[node * reference_dimension + axis] += weight * midpoint[axis];
        }
    return 0;
}
